//! Which addresses a webhook may use, and which certificates it trusts. Every address here is a listener
//! that the test started.

use super::*;

#[tokio::test]
async fn loopback_is_refused_in_every_spelling_unless_it_is_allowed() {
    let (server, hook) = (Server::builder().unset("allow_networks").start().await, Receiver::start().await);
    for host in
        ["127.0.0.1", "localhost", "127.1", "2130706433", "0x7f.0.0.1", "[::ffff:127.0.0.1]", "x@127.0.0.1"]
    {
        let endpoint = format!("http://{host}:{}/", hook.address.port());
        let settings = json!({"transport": "webhook", "endpoint": endpoint});
        server.post("/topics/orders/subscriptions", settings).await.problem(422);
    }
    assert_eq!(hook.hits().all().len(), 0);
}

#[tokio::test]
async fn an_allowed_network_opens_only_itself_also_to_a_changed_endpoint() {
    let server = Server::builder().set("allow_networks", "127.0.0.1/32").start().await;
    let (inside, outside) = (Receiver::start().await, Receiver::listen("127.0.0.2:0", None).await);
    let sub = server.webhook("orders", &inside, json!({})).await;
    sub.patch(json!({"endpoint": outside.url()})).await.problem(422);
    server.publish("orders", json!({"data": 0})).await;
    inside.wait(1).await;
    assert_eq!(outside.hits().all().len(), 0);
}

#[tokio::test]
async fn the_guard_is_asked_again_at_each_send() {
    let (mut server, hook) = (Server::start().await, Receiver::start().await);
    let mut subs = Vec::new();
    for host in ["127.0.0.1", "localhost"] {
        let endpoint = format!("http://{host}:{}/", hook.address.port());
        subs.push(server.webhook("orders", &hook, json!({"endpoint": endpoint})).await);
    }
    server.unset("allow_networks");
    server.restart().await;
    server.publish("orders", json!({"data": 0})).await;
    for sub in subs {
        let error = sub.wait_list("/attempts", 1).await[0]["error"].to_string();
        assert!(error.to_lowercase().contains("allow_networks"), "{error}");
    }
    assert_eq!(hook.hits().all().len(), 0);
}

#[tokio::test]
async fn neither_a_redirect_nor_a_proxy_in_the_environment_is_followed() {
    let detour = Receiver::start().await;
    let location = detour.url();
    let hook = Receiver::answering(move |_| Answer::status(307).header("location", &location)).await;
    let proxy = detour.url_at("");
    let server = Server::builder().env("http_proxy", &proxy).env("ALL_PROXY", &proxy).start().await;
    let sub = server.webhook("orders", &hook, json!({"retry_delays": []})).await;
    server.publish("orders", json!({"data": 0})).await;

    sub.wait_list("/dead-letters", 1).await;
    assert_eq!(sub.wait_list("/attempts", 1).await[0]["status"], 307);
    assert_eq!((hook.messages().len(), detour.hits().all().len()), (1, 0));
}

#[tokio::test]
async fn https_trusts_the_ca_file_and_no_other_authority() {
    let (ours, theirs) = (Authority::generate(), Authority::generate());
    let server = Server::builder().set("ca_file", ours.file().display()).start().await;
    let trusted = Receiver::listen("127.0.0.1:0", Some(&ours)).await;
    let stranger = Receiver::listen("127.0.0.1:0", Some(&theirs)).await;
    let misnamed = Receiver::listen("127.0.0.2:0", Some(&ours)).await;
    server.webhook("orders", &trusted, json!({})).await;
    for hook in [stranger, misnamed] {
        let sub = server.webhook("orders", &hook, json!({})).await;
        server.publish("orders", json!({"data": 0})).await;
        let error = sub.wait_list("/attempts", 1).await[0]["error"].to_string();
        assert!(error.contains("certificate"), "{error}");
        assert_eq!(hook.hits().all().len(), 0);
    }
    trusted.wait(2).await;
}
