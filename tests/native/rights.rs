//! No key or token reaches beyond its rights. `clients/rights` tries every route with every caller.

use super::*;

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
async fn a_key_keeps_to_its_topics_and_only_an_admin_creates_them_or_skips_confirmation() {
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
    let preconfirmed = json!({"transport": "webhook", "endpoint": hook.url(), "skip_confirmation": true});
    subscriber.post("/topics/orders.eu/subscriptions", preconfirmed).await.problem(403);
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
