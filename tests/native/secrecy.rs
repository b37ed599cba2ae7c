//! Encryption in transit and at rest.

use base64::{Engine, engine::general_purpose::STANDARD};

use super::*;

const OTHER_MASTER_KEY: &str = "YW5vdGhlci1tYXN0ZXIta2V5LW9mLTMyLWJ5dGVzISE=";

#[tokio::test]
async fn an_encrypted_subscription_gets_the_envelope_under_its_own_key() {
    let (server, hook) = (Server::start().await, Receiver::start().await);
    let pushed = server.webhook("orders", &hook, json!({"encrypted": true})).await;
    let pulled = server.puller("orders", json!({"encrypted": true})).await;
    server.publish("orders", json!({"subject": "Private", "data": 7})).await;
    let envelope = server.list("/topics/orders/messages").await.remove(0);

    let hit = hook.wait(1).await.remove(0);
    assert!(hit.signed_by(pushed.field("signing_secret")));
    let item = pulled.pull_exactly(1).await[0]["message"].take();
    for (sealed, own, other) in [(hit.json(), &pushed, &pulled), (item, &pulled, &pushed)] {
        let jwe = sealed["jwe"].as_str().unwrap();
        assert_eq!(sealed, json!({"id": envelope["id"], "position": 0, "jwe": jwe}));
        assert_eq!(open_jwe(jwe, own.field("encryption_key")).as_ref(), Some(&envelope));
        assert_eq!(open_jwe(jwe, other.field("encryption_key")), None);
    }
}

#[tokio::test]
async fn a_sensitive_topic_forces_encryption() {
    let (server, hook) = (Server::start().await, Receiver::start().await);
    server.topic("orders", json!({"sensitive": true})).await;
    let sub = server.webhook("orders", &hook, json!({})).await;
    assert_eq!(sub.created["encrypted"], true);
    sub.patch(json!({"encrypted": false})).await;
    assert_eq!(sub.show().await["encrypted"], true);

    server.publish("orders", json!({"data": "Diagnosis"})).await;
    let sealed = hook.wait(1).await[0].json();
    assert_eq!(
        open_jwe(sealed["jwe"].as_str().unwrap(), sub.field("encryption_key")).unwrap()["data"],
        "Diagnosis"
    );
    assert_eq!(server.list("/topics/orders/messages").await[0]["data"], "Diagnosis");
}

#[tokio::test]
async fn neither_the_store_nor_the_log_holds_a_secret_or_a_sensitive_message() {
    let mut server = Server::builder().set("log_level", "debug").start().await;
    let hook = Receiver::answering(|_| Answer::status(500).body("hidden-reply")).await;
    server.topic("orders", json!({"sensitive": true})).await;
    let key = server.post("/keys", json!({"role": "publish"})).await.expect(201);
    let sub = server
        .webhook("orders", &hook, json!({"headers": {"X-Key": "hidden-header"}, "retry_delays": []}))
        .await;
    let tab = server.subscribe("orders", json!({"transport": "websocket", "name": "tab"})).await;
    let path = tab.path(&format!("/socket?token={}", tab.field("token")));
    let mut socket = server.without_token().socket(&path).await;
    let message = json!({"subject": "hidden-subject", "attributes": {"a": "hidden-attribute"},
                         "variants": {"sms": "hidden-variant"}, "data": "hidden-data"});
    server.publish("orders", message).await;
    server.publish("open", json!({"data": "ordinary-data"})).await;
    socket.next().await;
    sub.wait_list("/dead-letters", 1).await;
    assert!(!sub.get("/attempts").await.text().contains("hidden-reply"));
    server.kill().await;

    let stored = server.stored().await;
    let logs = server.logs() + &server.stdout();
    assert!(stored.holds(b"ordinary-data"), "the search finds what is there");
    assert!(!logs.contains("ordinary-data"));
    let signing = sub.field("signing_secret").strip_prefix("whsec_").unwrap();
    let secret_of = |token: &str| token.rsplit('.').next().unwrap().to_owned();
    for secret in [
        "hidden-",
        key["secret"].as_str().unwrap(),
        &secret_of(ADMIN_KEY),
        &secret_of(tab.field("token")),
        signing,
        sub.field("encryption_key"),
    ] {
        assert!(!stored.holds(secret.as_bytes()), "{secret} is stored in the clear");
        assert!(!logs.contains(secret), "{secret} is in the log");
    }
    assert!(!stored.holds(&STANDARD.decode(signing).unwrap()));

    server.start_again().await;
    assert_eq!(server.list("/topics/orders/messages").await[0]["data"], "hidden-data");
}

#[tokio::test]
async fn a_wrong_master_key_stops_start_up_and_harms_nothing() {
    let mut server = Server::start().await;
    let sub = server.puller("orders", json!({})).await;
    server.stop().await;
    let right = server.setting("master_key").map(str::to_owned).unwrap_or_default();
    let earlier = server.logs().len();

    server.set("master_key", OTHER_MASTER_KEY);
    assert!(!server.try_start().await.unwrap_err().success());
    let complaint = server.logs().split_off(earlier);
    assert!(complaint.contains("master key") && !complaint.contains(OTHER_MASTER_KEY), "{complaint}");

    server.set("master_key", right);
    server.start_again().await;
    assert_eq!(sub.get("/secrets").await.expect(200)["token"], sub.field("token"));
}

#[cfg(unix)]
#[tokio::test]
async fn a_generated_master_key_is_private() {
    use std::os::unix::fs::PermissionsExt;
    let server = Server::builder().sqlite().start().await;
    let file = std::fs::metadata(server.data_dir().join("master.key")).unwrap();
    assert_eq!(file.permissions().mode() & 0o777, 0o600);
}
