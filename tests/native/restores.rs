//! After a restore, positions are used again. Whoever holds one of the later history misses nothing.

use super::*;

/// A server whose backup has the messages 0 to 3 of `orders`, and the messages 4 to 7 that came after it.
async fn backed_up(subscription: Value) -> (Server, Sub, Vec<Value>) {
    let server = Server::builder().sqlite().start().await;
    let sub = server.subscribe("orders", subscription).await;
    server.publish_many("orders", 4).await;
    sub.post("/ack", json!({"position": 3})).await.expect(200);
    server.back_up().await;
    let later = server.publish_many("orders", 4).await;
    (server, sub, later)
}

#[tokio::test]
async fn a_stream_that_resumes_past_the_end_is_refused() {
    let (mut server, sub, _) = backed_up(json!({"transport": "websocket", "name": "tab"})).await;
    server.restore().await;
    for base in [sub.path(""), "/topics/orders".into()] {
        assert_eq!(server.try_socket(&format!("{base}/socket?after=4")).await.err(), Some(409));
        let refusal = server.get(&format!("{base}/events")).header("last-event-id", "7").await;
        assert_eq!(refusal.expect(409)["code"], "wrong_position");
    }
    sub.post("/ack", json!({"position": 7})).await.problem(422);
    sub.post("/seek", json!({"position": 7})).await.problem(422);
    let mut at_the_end = sub.socket("?after=3").await;
    server.publish("orders", json!({"data": "new"})).await;
    assert_eq!(at_the_end.next().await["position"], 4);
}

#[tokio::test]
async fn a_client_that_resumes_by_id_gets_all_that_is_new_to_it() {
    let (mut server, sub, later) = backed_up(json!({"transport": "websocket", "name": "tab"})).await;
    let after = |message: &Value| format!("?after_message={}", message["id"].as_str().unwrap());
    assert_eq!(sub.socket(&after(&later[1])).await.next().await["position"], 6);
    server.restore().await;
    // First the client is past the end, and then its position holds another message.
    for count in [1, 9] {
        server.publish_many("orders", count).await;
        let query = after(&later[2]);
        assert_eq!(sub.socket(&query).await.next().await["position"], 4);
        assert_eq!(server.socket(&format!("/topics/orders/socket{query}")).await.next().await["position"], 4);
        assert_eq!(server.list(&format!("/topics/orders/messages{query}")).await[0]["position"], 4);
    }
    let gone = format!("/topics/orders/messages/{}", later[2]["id"].as_str().unwrap());
    server.get(&gone).await.problem(404);
    server.get(&format!("{gone}/deliveries")).await.problem(404);

    let foreign = after(&server.publish("other", json!({"data": 0})).await);
    for query in [foreign, "?after_message=7".into(), format!("{}&after=1", after(&later[0]))] {
        sub.get(&format!("/events{query}")).await.problem(422);
    }
}

#[tokio::test]
async fn a_receipt_from_after_the_backup_settles_nothing() {
    let (mut server, sub, _) = backed_up(json!({"transport": "pull", "name": "worker"})).await;
    let old = column(&sub.pull(10).await, "/receipt");
    server.restore().await;
    server.publish_many("orders", 2).await;
    assert_eq!(positions(&sub.pull(10).await), [4, 5]);
    for (route, body) in
        [("/ack", json!({"receipts": old})), ("/nack", json!({"receipts": old, "action": "park"}))]
    {
        assert_eq!(sub.post(route, body).await.expect(200), json!({"count": 0, "stale": old}));
    }
    assert_eq!(server.publish("orders", json!({"data": 6})).await["position"], 6);
}

#[tokio::test]
async fn a_dsps_handle_from_after_the_backup_acknowledges_nothing() {
    let mut server = Server::builder().sqlite().start().await;
    let (client, reader) =
        (server.visitor().with_token(ADMIN_KEY), "/channel/room/subscription/polling/reader");
    client.call("PUT", reader).await.expect(200);
    server.back_up().await;
    client.put("/channel/room/message/old", json!(1)).await.expect(200);
    let page = client.get(reader).await.expect(200);
    server.restore().await;

    let ack =
        || client.delete(&format!("{reader}/message?ackHandle={}", page["ackHandle"].as_str().unwrap()));
    client.put("/channel/room/message/new", json!(2)).await.expect(200);
    ack().await.expect(204);
    assert_eq!(client.get(reader).await.expect(200)["messages"][0]["messageID"], "new");
}

#[tokio::test]
async fn a_start_time_in_the_future_is_refused_and_a_start_position_is_waited_for() {
    let server = Server::start().await;
    let tomorrow = (chrono::Utc::now() + chrono::Days::new(1)).to_rfc3339();
    let early = json!({"transport": "pull", "name": "early", "start": tomorrow});
    assert!(server.post("/topics/orders/subscriptions", early).await.problem(422).contains("future"));

    let sub = server.subscribe("orders", json!({"transport": "websocket", "name": "tab", "start": 2})).await;
    let mut socket = sub.socket("?after=1").await;
    server.publish_many("orders", 3).await;
    assert_eq!(socket.next().await["position"], 2);
}
