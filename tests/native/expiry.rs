//! A subscription's expiry, its renewal, and the reminder.

use super::*;

const EXPIRING: &str = "belfry.subscription.expiring";

#[tokio::test]
async fn nothing_reaches_an_expired_subscription_and_the_same_call_makes_a_new_one() {
    let (mut server, hook) = (Server::start().await, Receiver::answering(|_| Answer::hang()).await);
    let settings = json!({"expires_in": 1000, "ordered": true, "timeout": 600});
    let sub = server.webhook("orders", &hook, settings.clone()).await;
    let backlog = server.publish_many("orders", 3).await;
    hook.wait(1).await;
    expire(&sub).await;
    hook.release();
    server.publish("orders", json!({"data": "too late"})).await;
    server.restart().await;

    assert_eq!(sub.state().await, "expired");
    assert_eq!(delivery_status(&server, &backlog[1], &sub).await, "expired");
    for action in ["/renew", "/resume", "/test"] {
        sub.post(action, json!({})).await.problem(410);
    }
    let heir = server.webhook("orders", &hook, settings).await;
    assert_ne!((&heir.id, heir.field("signing_secret")), (&sub.id, sub.field("signing_secret")));
    server.publish("orders", json!({"data": "in time"})).await;
    heir.drained().await;
    assert_eq!(hook.positions(), [0, 4]);
}

#[tokio::test]
async fn renewing_restarts_the_expiry() {
    let server = Server::start().await;
    let sub = server.puller("orders", json!({"expires_in": 1000})).await;
    assert!((800.0..=1000.0).contains(&seconds_until(&sub.created["expires_at"])));
    let longer = sub.post("/renew", json!({"expires_in": 5000})).await.expect(200);
    assert!((4800.0..=5000.0).contains(&seconds_until(&longer["expires_at"])));
    pause(0.01).await;
    assert!(time_of(&sub.act("/renew").await["expires_at"]) > time_of(&longer["expires_at"]));

    assert_eq!(sub.patch(json!({"expires_in": null})).await.expect(200)["expires_at"], Value::Null);
    expire(&sub).await;
    sub.post("/pull", json!({})).await.problem(410);
}

/// The reminder must arrive in the last tenth of `expires_in`. If the machine stalls for all of that time,
/// the server is right to send none, so a missed round is tried up to two more times.
#[tokio::test]
async fn a_webhook_a_socket_and_an_email_are_each_reminded_once_when_a_tenth_is_left() {
    let mail = SmtpSink::start().await;
    let server = Server::builder().smtp(&mail).start().await;
    for expires_in in [8, 16, 32] {
        let (hook, address) = (Receiver::start().await, format!("expires_in{expires_in}@example.com"));
        let email = json!({"transport": "email", "endpoint": address, "skip_confirmation": true, "expires_in": expires_in});
        let pushed = server.webhook("orders", &hook, json!({"expires_in": expires_in})).await;
        let tab = json!({"transport": "websocket", "name": address, "expires_in": expires_in});
        let mut socket = server.subscribe("orders", tab).await.socket("").await;
        let mailed = server.subscribe("orders", email).await;

        let mut renewed = false;
        eventually("the email's reminder or its end", async || {
            let Some(reminder) = mail.to(&address).pop() else { return mailed.state().await == "expired" };
            server.visitor().get(&reminder.link()).await;
            assert_eq!(mailed.show().await["expires_at"], mailed.created["expires_at"], "GET renewed it");
            renewed = server.visitor().call("POST", &reminder.link()).await.status == 200;
            true
        })
        .await;
        let (frames, code) = socket.until_closed().await;
        assert_eq!(code, 4410);
        let hits = hook.hits().all();
        if !renewed || frames.is_empty() || hits.is_empty() {
            continue;
        }
        assert_eq!(column(&frames, "/type"), json!([EXPIRING]));
        assert_eq!((hits.len(), &hits[0].json()["type"]), (1, &json!(EXPIRING)));
        assert!(hits[0].signed_by(pushed.field("signing_secret")));
        let left = time_of(&pushed.created["expires_at"]) - time_of(&hits[0].json()["timestamp"]);
        assert!(left.as_seconds_f64() <= f64::from(expires_in) / 10.0 + 0.01);
        assert!(time_of(&mailed.show().await["expires_at"]) > time_of(&mailed.created["expires_at"]));
        return;
    }
    panic!("some reminder never came");
}
