//! Creating, repeating, changing, pausing and deleting subscriptions.

use super::*;

const CREATE: &str = "/topics/orders/subscriptions";

#[tokio::test]
async fn fifty_identical_creates_at_once_make_one_subscription() {
    let (server, hook) = (Server::start().await, Receiver::start().await);
    let settings = json!({"transport": "webhook", "endpoint": hook.url(), "skip_confirmation": true});
    let replies = join_all((0..50).map(|_| server.post(CREATE, settings.clone()).into_future())).await;
    assert_eq!(tally(&replies), [(200, 49), (201, 1)]);
    for field in ["id", "signing_secret"] {
        assert!(replies.iter().all(|reply| reply.json()[field] == replies[0].json()[field]));
    }
    assert_eq!(server.list(CREATE).await.len(), 1);
}

#[tokio::test]
async fn a_repeat_applies_what_it_states_and_keeps_the_rest() {
    let server = Server::start().await;
    server.publish("orders", json!({"data": "before"})).await;
    let settings = json!({"description": "first", "ack_deadline": 99, "expires_in": 1000, "encrypted": true});
    let sub = server.puller("orders", settings).await;
    server.publish("orders", json!({"data": "after"})).await;
    pause(0.01).await;

    let repeat = json!({"transport": "pull", "name": "puller", "description": "second", "start": "earliest"});
    let repeated = server.post(CREATE, repeat).await.expect(200);
    for kept in ["id", "token", "encryption_key", "ack_deadline", "encrypted", "expires_in"] {
        assert!(!repeated[kept].is_null() && repeated[kept] == sub.created[kept], "{kept} in {repeated}");
    }
    assert_eq!(repeated["description"], "second");
    assert!(time_of(&repeated["expires_at"]) > time_of(&sub.created["expires_at"]));
    assert_eq!(positions(&sub.pull(10).await), [1]);
}

#[tokio::test]
async fn identity_is_the_name_or_else_the_normalised_endpoint() {
    let (mail, twilio, hook) = (SmtpSink::start().await, Twilio::start().await, Receiver::start().await);
    let server = Server::builder().smtp(&mail).twilio(&twilio).start().await;
    let port = hook.address.port();
    let create = |transport: &str, endpoint: &str| {
        server.post(CREATE, json!({"transport": transport, "endpoint": endpoint, "skip_confirmation": true}))
    };
    for (transport, first, second) in [
        ("webhook", &*format!("http://localhost:{port}/Hook"), &*format!("HTTP://LocalHost:{port}/Hook")),
        ("email", "Ada@Example.com", "ada@example.COM"),
        ("sms", "+1 (415) 555-0100", "+14155550100"),
    ] {
        let id = create(transport, first).await.expect(201)["id"].take();
        assert_eq!(create(transport, second).await.expect(200)["id"], id);
    }
    create("webhook", &format!("http://localhost:{port}/hook")).await.expect(201);
    for name in ["one", "two"] {
        server.webhook("orders", &hook, json!({"name": name})).await;
    }
    assert_eq!(server.list(CREATE).await.len(), 6);
}

#[tokio::test]
async fn bad_settings_are_refused_with_their_cause_and_make_nothing() {
    let (server, hook) = (Server::start().await, Receiver::start().await);
    server.topic("orders", json!({})).await;
    let webhook =
        |name: &str, value: Value| json!({"transport": "webhook", "endpoint": hook.url(), name: value});
    for (settings, cause) in [
        (json!({"transport": "pigeon"}), "transport"),
        (json!({"transport": "webhook"}), "endpoint"),
        (json!({"transport": "webhook", "endpoint": "not a url"}), "URL"),
        (json!({"transport": "webhook", "endpoint": format!("ftp://{}/", hook.address)}), "http"),
        (json!({"transport": "pull"}), "name"),
        (json!({"transport": "websocket", "name": "x", "endpoint": hook.url()}), "endpoint"),
        (json!({"transport": "pull", "name": "x", "retry_delays": [1]}), "retry_delays"),
        (json!({"transport": "email", "endpoint": "ada@example.com"}), "SMTP"),
        (json!({"transport": "sms", "endpoint": "+14155550100"}), "SMS"),
        (webhook("expires_in", json!(0)), "expires_in"),
        (webhook("rate_limit", json!(0)), "rate"),
        (webhook("start", json!("yesterday")), "start"),
        (webhook("signing_secret", json!("hunter2")), "whsec_"),
        (webhook("headers", json!({"X-Note": "a\r\nX-Other: b"})), "X-Note"),
        (webhook("headers", json!({"Webhook-Id": "mine"})), "Webhook-Id"),
        (webhook("filters", json!({})), "filters"),
    ] {
        let detail = server.post(CREATE, settings).await.problem(422);
        assert!(detail.to_lowercase().contains(&cause.to_lowercase()), "{cause}: {detail}");
    }
    assert_eq!(server.list(CREATE).await.len(), 0);
}

#[tokio::test]
async fn start_is_now_or_the_earliest_or_a_position_or_a_time() {
    let server = Server::start().await;
    for n in 0..4 {
        server.publish("orders", json!({"data": n})).await;
        pause(0.005).await;
    }
    let third = server.list("/topics/orders/messages").await[2]["timestamp"].clone();
    let mut subs = Vec::new();
    for (start, first) in [(json!("earliest"), 0), (json!(1), 1), (third, 2), (json!("now"), 4)] {
        subs.push((server.puller("orders", json!({"name": first.to_string(), "start": start})).await, first));
    }
    server.publish("orders", json!({"data": 4})).await;
    for (sub, first) in subs {
        assert_eq!(sub.show().await["backlog"], 5 - first);
        assert_eq!(positions(&sub.pull(10).await), Vec::from_iter(first..5));
    }
}

#[tokio::test]
async fn a_paused_subscription_keeps_its_position_and_catches_up() {
    let (mut server, hook) = (Server::start().await, Receiver::start().await);
    let sub = server.webhook("orders", &hook, json!({})).await;
    assert_eq!(sub.act("/pause").await["state"], "paused");
    server.publish_many("orders", 30).await;
    sub.post("/test", json!({})).await.problem(409);
    server.restart().await;
    pause(0.3).await;
    assert_eq!((sub.show().await["backlog"].as_u64(), hook.hits().all().len()), (Some(30), 0));

    assert_eq!(sub.act("/resume").await["state"], "active");
    sub.drained().await;
    assert_eq!(sorted(hook.positions()), upto(30));
}

#[tokio::test]
async fn a_deleted_subscription_gets_not_even_its_retries() {
    let (server, hook) = (Server::start().await, Receiver::answering(|_| Answer::hang()).await);
    let sub = server
        .webhook("orders", &hook, json!({"ordered": true, "retry_delays": [0.01], "timeout": 600}))
        .await;
    server.publish_many("orders", 5).await;
    hook.wait(1).await;
    for _ in 0..2 {
        sub.delete("").await.expect(204);
    }
    sub.get("").await.problem(404);
    hook.release();
    server.publish("orders", json!({"data": "later"})).await;
    pause(0.5).await;
    assert_eq!(hook.positions(), [0]);
}

#[tokio::test]
async fn lists_are_narrowed_by_topic_state_and_transport_and_show_no_secrets() {
    let (server, hook) = (Server::start().await, Receiver::start().await);
    let headers = json!({"Authorization": "Bearer receivers-own"});
    let active = server.webhook("orders", &hook, json!({"encrypted": true, "headers": headers})).await;
    let paused = server.puller("orders", json!({})).await;
    paused.act("/pause").await;
    let elsewhere = server.puller("refunds", json!({})).await;

    let ids = async |path: &str| column(&server.list(path).await, "/id");
    assert_eq!(ids("/subscriptions?limit=1").await, json!([active.id, paused.id, elsewhere.id]));
    assert_eq!(ids(CREATE).await, json!([active.id, paused.id]));
    assert_eq!(ids("/subscriptions?state=paused").await, json!([paused.id]));
    assert_eq!(ids("/subscriptions?state=active&transport=pull").await, json!([elsewhere.id]));
    server.get("/subscriptions?state=asleep").await.problem(422);

    let shown = server.get("/subscriptions").await.text() + &active.get("").await.text();
    let secrets = active.get("/secrets").await.expect(200);
    for name in ["signing_secret", "encryption_key"] {
        assert_eq!(secrets[name], active.field(name));
        assert!(!shown.contains(active.field(name)));
    }
    assert!(!shown.contains(paused.field("token")) && !shown.contains("receivers-own"));
}
