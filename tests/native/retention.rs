//! Messages that expire or pass retention. None of them disappears without a record.

use super::*;

/// Lets retention remove every message of `orders` so far, but no later ones.
pub(super) async fn outlive_retention(server: &Server) {
    server.put("/topics/orders", json!({"retention": 0.1})).await.expect(200);
    eventually("retention to pass", async || server.list("/topics/orders/messages").await.is_empty()).await;
    // Trimmed messages do not come back under a longer retention.
    eventually("the log to be trimmed", async || {
        server.put("/topics/orders", json!({"retention": 0.1})).await.expect(200);
        pause(0.6).await;
        server.put("/topics/orders", json!({"retention": 3600})).await.expect(200);
        server.list("/topics/orders/messages").await.is_empty()
    })
    .await;
}

#[tokio::test]
async fn a_message_past_its_ttl_is_not_sent_and_shows_as_expired() {
    let (server, hook) = (Server::start().await, Receiver::start().await);
    let pushed = server.webhook("orders", &hook, json!({"ordered": true})).await;
    let pulled = server.puller("orders", json!({})).await;
    pushed.act("/pause").await;
    let brief = server.publish("orders", json!({"data": 0, "ttl": 0.2})).await;
    server.publish("orders", json!({"data": 1, "ttl": 3600})).await;
    pause(0.3).await;
    pushed.act("/resume").await;

    assert_eq!(hook.wait(1).await[0].position(), Some(1));
    assert_eq!(positions(&pulled.pull(10).await), [1]);
    for sub in [pushed, pulled] {
        assert_eq!(delivery_status(&server, &brief, &sub).await, "expired");
    }
}

#[tokio::test]
async fn retries_end_with_the_ttl() {
    let (server, hook) = (Server::start().await, Receiver::answering(|_| Answer::status(500)).await);
    let sub = server.webhook("orders", &hook, json!({"retry_delays": vec![0.3; 100]})).await;
    let message = server.publish("orders", json!({"data": 0, "ttl": 1})).await;
    sub.drained().await;
    assert!(hook.messages().len() <= 4);
    assert_eq!(delivery_status(&server, &message, &sub).await, "expired");
}

#[tokio::test]
async fn a_message_past_retention_is_at_once_neither_read_nor_sent() {
    let server = Server::start().await;
    let sub = server.puller("orders", json!({})).await;
    server.publish_many("orders", 3).await;
    pause(0.1).await;
    server.put("/topics/orders", json!({"retention": 0.05})).await.expect(200);
    assert_eq!(server.list("/topics/orders/messages").await.len(), 0);
    assert_eq!(sub.pull(10).await.len(), 0);
}

#[tokio::test]
async fn what_retention_removes_is_recorded_as_lost_and_positions_go_on() {
    let (mut server, hook) = (Server::start().await, Receiver::start().await);
    let sub = server.webhook("orders", &hook, json!({})).await;
    let delivered = server.publish("orders", json!({"data": 0})).await;
    sub.drained().await;
    sub.act("/pause").await;
    let lost =
        server.post("/topics/orders/messages", json!({"data": 1})).header("idempotency-key", "k").await;
    outlive_retention(&server).await;
    server.restart().await;

    let again =
        server.post("/topics/orders/messages", json!({"data": 1})).header("idempotency-key", "k").await;
    assert_eq!(again.expect(201)["position"], 2);
    sub.act("/resume").await;
    sub.drained().await;
    assert_eq!(hook.positions(), [0, 2]);
    assert_eq!(delivery_status(&server, &lost.json(), &sub).await, "lost");
    assert_eq!(delivery_status(&server, &delivered, &sub).await, "delivered");
}

#[tokio::test]
async fn a_socket_is_told_which_messages_retention_removed() {
    let server = Server::start().await;
    let sub = server.subscribe("orders", json!({"transport": "websocket", "name": "tab"})).await;
    server.publish_many("orders", 4).await;
    sub.post("/ack", json!({"position": 0})).await.expect(200);
    outlive_retention(&server).await;
    server.publish("orders", json!({"data": "kept"})).await;

    for (mut socket, from) in
        [(sub.socket("").await, 1), (server.socket("/topics/orders/socket?after=1").await, 2)]
    {
        let gap = socket.next().await;
        assert_eq!((&gap["type"], &gap["position"]), (&json!("belfry.gap"), &Value::Null));
        assert_eq!((&gap["data"]["from"], &gap["data"]["to"]), (&json!(from), &json!(3)));
        assert_eq!(socket.next().await["position"], 4);
    }
}

#[tokio::test]
async fn what_a_filter_leaves_out_is_no_gap_once_retention_removes_it() {
    let server = Server::start().await;
    let settings = json!({"transport": "websocket", "name": "tab", "filter": {"types": ["mine"]}});
    let sub = server.subscribe("orders", settings).await;
    server.publish("orders", json!({"type": "mine", "data": 0})).await;
    server.publish_many("orders", 3).await;
    sub.post("/ack", json!({"position": 0})).await.expect(200);
    outlive_retention(&server).await;
    server.publish("orders", json!({"type": "mine", "data": 4})).await;
    assert_eq!(sub.socket("").await.next().await["position"], 4);
}
