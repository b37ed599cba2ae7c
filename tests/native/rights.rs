//! No key or token reaches beyond its rights.

use super::*;

type Route = (&'static str, &'static str, Value);

/// What a subscription's token may not do.
fn managing() -> Vec<Route> {
    vec![
        ("PATCH", "", json!({"description": "changed"})),
        ("GET", "/secrets", Value::Null),
        ("POST", "/rotate-secrets", json!({})),
        ("POST", "/request-confirmation", json!({})),
        ("POST", "/pause", json!({})),
        ("POST", "/resume", json!({})),
        ("POST", "/test", json!({})),
        ("POST", "/seek", json!({"position": 0})),
        ("GET", "/attempts", Value::Null),
        ("GET", "/dead-letters", Value::Null),
        ("POST", "/dead-letters/replay", json!({})),
        ("DELETE", "/dead-letters", Value::Null),
    ]
}

fn using() -> Vec<Route> {
    vec![
        ("GET", "", Value::Null),
        ("GET", "/events", Value::Null),
        ("POST", "/renew", json!({})),
        ("POST", "/pull", json!({})),
        ("POST", "/ack", json!({"position": 0})),
        ("POST", "/nack", json!({"receipts": [], "action": "retry"})),
        ("POST", "/extend", json!({"receipts": []})),
        ("DELETE", "", Value::Null),
    ]
}

async fn refused(client: &Client, prefix: &str, routes: Vec<Route>, status: u16) {
    for (method, path, body) in routes {
        let call = client.call(method, &format!("{prefix}{path}"));
        if body.is_null() { call } else { call.json(body) }.await.problem(status);
    }
}

fn administering() -> Vec<Route> {
    vec![
        ("POST", "/keys", json!({"role": "admin"})),
        ("GET", "/keys", Value::Null),
        ("DELETE", "/keys/root", Value::Null),
        ("PUT", "/projects/new", json!({})),
        ("PUT", "/topics/orders", json!({"retention": 1})),
        ("DELETE", "/topics/orders", Value::Null),
        ("GET", "/topics/orders/messages", Value::Null),
        ("GET", "/topics/orders/events", Value::Null),
    ]
}

#[tokio::test]
async fn each_role_does_its_own_work_only() {
    let server = Server::start().await;
    let sub = server.puller("orders", json!({})).await;
    let publisher = server.key(json!({"role": "publish"})).await;
    let subscriber = server.key(json!({"role": "subscribe"})).await;
    let holder = server.with_token(sub.field("token"));
    let message = publisher.publish("orders", json!({"data": 1})).await;
    subscriber.puller("orders", json!({"name": "own"})).await;

    let deliveries = format!("/topics/orders/messages/{}/deliveries", message["id"].as_str().unwrap());
    for client in [&publisher, &subscriber, &holder] {
        refused(client, "", administering(), 403).await;
        client.get(&deliveries).await.problem(403);
        assert_eq!(client.try_socket("/topics/orders/socket").await.err(), Some(403));
    }
    for client in [&subscriber, &holder] {
        let publishing = vec![
            ("POST", "", json!({"data": 1})),
            ("POST", "/batch", json!({"messages": [{"data": 1}]})),
            ("POST", "/raw", json!(1)),
        ];
        refused(client, "/topics/orders/messages", publishing, 403).await;
    }
    for client in [&publisher, &holder] {
        client
            .post("/topics/orders/subscriptions", json!({"transport": "pull", "name": "x"}))
            .await
            .problem(403);
        client.get("/subscriptions").await.problem(403);
        refused(client, &sub.path(""), managing(), 403).await;
    }
    refused(&publisher, &sub.path(""), using(), 403).await;
    assert_eq!(server.list("/topics/orders/messages").await.len(), 1);
}

#[tokio::test]
async fn a_subscription_does_not_exist_for_other_owners_projects_topics_and_tokens() {
    let server = Server::start().await;
    server.put("/projects/other", json!({})).await.expect(201);
    server.topic("orders", json!({})).await;
    let owner = server.key(json!({"role": "subscribe", "owner": "acme"})).await;
    let sub = owner.puller("orders", json!({})).await;
    server.publish("orders", json!({"data": 1})).await;
    let before = sub.show().await;

    for settings in [
        json!({"role": "subscribe"}),
        json!({"role": "subscribe", "owner": "acme", "project": "other"}),
        json!({"role": "admin", "project": "other"}),
        json!({"role": "admin", "topics": ["payroll"]}),
    ] {
        let stranger = server.key(settings).await;
        refused(&stranger, &sub.path(""), [managing(), using()].concat(), 404).await;
        assert_eq!(stranger.try_socket(&sub.path("/socket")).await.err(), Some(404));
        assert_eq!(stranger.list("/subscriptions").await.len(), 0);
    }
    let neighbour = owner.puller("orders", json!({"name": "next-door"})).await;
    refused(&server.with_token(neighbour.field("token")), &sub.path(""), using(), 404).await;

    let rival = server.key(json!({"role": "subscribe"})).await;
    rival
        .post("/topics/orders/subscriptions", json!({"transport": "pull", "name": "puller"}))
        .await
        .problem(409);
    assert_eq!(sub.show().await, before);
    assert_eq!(sub.pull_exactly(1).await[0]["attempt"], 1);
}

#[tokio::test]
async fn projects_have_topics_of_their_own() {
    let server = Server::start().await;
    server.put("/projects/other", json!({})).await.expect(201);
    server.put("/projects/other", json!({})).await.expect(200);
    let other = server.key(json!({"role": "admin", "project": "other"})).await;
    server.publish("orders", json!({"data": "ours"})).await;

    other.get("/topics/orders").await.problem(404);
    assert_eq!(other.publish("orders", json!({"data": "theirs"})).await["position"], 0);
    assert_eq!(column(&other.list("/topics/orders/messages").await, "/data"), json!(["theirs"]));
    assert_eq!(other.list("/keys").await.len(), 1);
    other.delete("/topics/orders").await.expect(204);
    assert_eq!(column(&server.list("/topics/orders/messages").await, "/data"), json!(["ours"]));
}

#[tokio::test]
async fn a_key_keeps_to_its_topics_and_only_an_admin_creates_them_or_vouches() {
    let (server, hook) = (Server::start().await, Receiver::start().await);
    for topic in ["orders.eu", "ordersXeu"] {
        server.topic(topic, json!({})).await;
    }
    let publisher = server.key(json!({"role": "publish", "topics": ["orders.*"]})).await;
    let subscriber = server.key(json!({"role": "subscribe", "topics": ["orders.*"]})).await;
    for (topic, status) in [("orders.eu", 201), ("ordersXeu", 403), ("orders.new", 404)] {
        publisher.post(&format!("/topics/{topic}/messages"), json!({"data": 1})).await.expect(status);
        let pull = json!({"transport": "pull", "name": "x"});
        subscriber.post(&format!("/topics/{topic}/subscriptions"), pull).await.expect(status);
    }
    let vouched = json!({"transport": "webhook", "endpoint": hook.url(), "skip_confirmation": true});
    subscriber.post("/topics/orders.eu/subscriptions", vouched).await.problem(403);
    let pending = subscriber.webhook("orders.eu", &hook, json!({"skip_confirmation": false})).await;
    assert_ne!(pending.patch(json!({"skip_confirmation": true})).await.status, 200);
    pending.post("/resume", json!({})).await.problem(409);
    assert_eq!(pending.state().await, "pending");
}

#[tokio::test]
async fn a_token_reads_renews_consumes_and_deletes_within_bounds() {
    let server = Server::start().await;
    server.publish("orders", json!({"data": "before"})).await;
    let sub = server.puller("orders", json!({"expires_in": 1000})).await;
    server.publish("orders", json!({"data": "after"})).await;
    let held = sub.through(&server.with_token(sub.field("token")));

    assert!(!held.get("").await.text().contains(sub.field("token")));
    let renewed = held.post("/renew", json!({"expires_in": 1_000_000})).await;
    assert!(seconds_until(&renewed.expect(200)["expires_at"]) <= 1000.0);
    assert!(!renewed.text().contains(sub.field("token")));

    let items = held.pull_exactly(1).await;
    assert_eq!(items[0]["message"]["data"], "after");
    held.ack(&items).await;
    held.delete("").await.expect(204);
    held.get("").await.problem(401);
}

#[tokio::test]
async fn a_token_reads_nothing_from_before_the_subscriptions_start() {
    let server = Server::start().await;
    server.publish_many("orders", 3).await;
    let sub = server.subscribe("orders", json!({"transport": "websocket", "name": "tab"})).await;
    server.publish("orders", json!({"data": "after"})).await;
    let path = sub.path(&format!("/socket?after=0&token={}", sub.field("token")));
    assert_eq!(server.without_token().socket(&path).await.next().await["position"], 3);
}

#[tokio::test]
async fn an_admin_with_a_filter_cannot_borrow_a_wider_owner() {
    let server = Server::start().await;
    server.topic("orders", json!({})).await;
    server.key(json!({"role": "subscribe", "owner": "billing"})).await.puller("orders", json!({})).await;
    let narrow = server.key(json!({"role": "admin", "filter": {"attributes": {"region": ["eu"]}}})).await;
    assert_eq!(narrow.post("/keys", json!({"role": "subscribe", "owner": "billing"})).await.status, 403);
    assert_eq!(narrow.post("/keys", json!({"role": "subscribe", "owner": "belfry.dsps"})).await.status, 422);
    for _ in 0..2 {
        narrow.key(json!({"role": "subscribe", "owner": "its own"})).await;
    }
}
