//! One set of tests for all three logs. No message stays in memory, so each read reaches the log.

use futures_util::future::join_all;

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn the_log_on_sqlite_keeps_its_promises() {
    keeps_its_promises(Server::builder().sqlite(), "sql").await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn the_log_on_postgresql_keeps_its_promises() {
    let postgres = Postgres::start().await;
    keeps_its_promises(node_on(&postgres), "sql").await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs NATS: scripts/test cluster"]
async fn the_log_on_jetstream_keeps_its_promises() {
    let nats = Nats::start(1, Nats::SUITABLE).await;
    let server = keeps_its_promises(Server::builder().set("nats_url", nats.url()), "jetstream").await;
    assert_eq!(server.post("/topics/big/messages", json!({"data": 1})).await.status, 201);
    for topic in server.list("/topics").await {
        assert_eq!(server.delete(&format!("/topics/{}", topic["name"].as_str().unwrap())).await.status, 204);
    }
    eventually("the streams to go with their topics", async || nats.streams().await.is_empty()).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs NATS: scripts/test cluster"]
async fn a_nats_server_that_is_unsuitable_is_refused_at_start_up() {
    for (settings, complaint) in [("jetstream {}", "max_payload: 8MB"), ("max_payload: 8MB", "JetStream on")]
    {
        let nats = Nats::start(1, settings).await;
        let mut server = Server::builder().set("nats_url", nats.url()).build().await;
        assert!(server.try_start().await.is_err());
        assert!(server.logs().contains(complaint), "{}", server.logs());
    }
}

#[tokio::test]
async fn a_jetstream_topic_needs_a_nats_url() {
    let server = Server::start().await;
    assert_eq!(
        server.put("/topics/busy", json!({"log": "jetstream"})).await.expect(422)["code"],
        "transport_unavailable"
    );
    assert_eq!(server.get("/topics/busy").await.status, 404);
}

async fn keeps_its_promises(server: Builder, log: &str) -> Server {
    let mut server = server.set("tail_bytes", 0).start().await;
    for topic in ["order", "repeat", "big", "time"] {
        server.topic(topic, json!({"log": log, "sensitive": topic == "repeat"})).await;
    }
    server.topic("short", json!({"log": log, "retention": 600})).await;
    concurrent_batches_stay_whole_and_leave_no_gap(&server).await;
    large_messages_come_back_byte_for_byte(&server).await;
    a_time_finds_its_position(&server).await;
    let first = repeats_store_nothing(&server).await;
    retention_removes_messages_but_not_positions_or_dead_letters(&server).await;

    server.crash_and_restart().await;
    let again = server.post("/topics/repeat/messages", json!({"data": 1})).header("idempotency-key", "a");
    assert_eq!(again.await.expect(200), first);
    assert_eq!(server.publish("short", json!({"data": "next"})).await["position"], 5);
    assert_eq!(server.publish("order", json!({"data": "next"})).await["position"], 1200);

    assert_eq!(server.delete("/topics/order").await.status, 204);
    server.topic("order", json!({"log": log})).await;
    assert_eq!(server.publish("order", json!({"data": "anew"})).await["position"], 0);
    server
}

async fn concurrent_batches_stay_whole_and_leave_no_gap(server: &Server) {
    let batches =
        join_all([1000].into_iter().chain([10; 20]).map(|size| server.publish_many("order", size))).await;
    let stored = server.list("/topics/order/messages?limit=700").await;
    assert_eq!(positions(&stored), (0..1200).collect::<Vec<_>>());
    for batch in batches {
        let first = batch[0]["position"].as_u64().unwrap() as usize;
        let there = &stored[first..first + batch.len()];
        assert_eq!(column(there, "/id"), column(&batch, "/id"));
        assert_eq!(column(there, "/data"), json!((0..batch.len()).collect::<Vec<_>>()));
    }
}

async fn large_messages_come_back_byte_for_byte(server: &Server) {
    let texts: Vec<String> = ["a", "b", "c"].iter().map(|letter| letter.repeat((1 << 20) - 2)).collect();
    let messages: Vec<_> = texts.iter().map(|text| json!({"data": text})).collect();
    server.post("/topics/big/messages/batch", json!({"messages": messages})).await.expect(201);
    assert!(column(&server.list("/topics/big/messages").await, "/data") == json!(texts));
}

async fn a_time_finds_its_position(server: &Server) {
    server.publish_many("time", 37).await;
    pause(0.01).await;
    server.publish_many("time", 20).await;
    let time = server.list("/topics/time/messages?after=36").await[0]["timestamp"].clone();
    let puller = server.puller("time", json!({"start": time})).await;
    assert_eq!(positions(&puller.pull_exactly(1).await), [37]);
}

async fn repeats_store_nothing(server: &Server) -> Value {
    let keyed = |data: i32| {
        server.post("/topics/repeat/messages", json!({"data": data})).header("idempotency-key", "a")
    };
    let replies = join_all((0..20).map(|_| keyed(1).into_future())).await;
    assert_eq!(replies.iter().filter(|reply| reply.status == 201).count(), 1);
    assert_eq!(keyed(2).await.expect(409)["code"], "idempotency_conflict");
    let half_bad = json!({"messages": [{"data": 3}, {"data": 2, "idempotency_key": "a"}]});
    assert_eq!(server.post("/topics/repeat/messages/batch", half_bad).await.status, 409);
    assert_eq!(column(&server.list("/topics/repeat/messages").await, "/data"), json!([1]));
    replies[0].json()
}

async fn retention_removes_messages_but_not_positions_or_dead_letters(server: &Server) {
    let puller = server.puller("short", json!({})).await;
    server.publish_many("short", 5).await;
    let receipts = column(&puller.pull_exactly(1).await, "/receipt");
    puller.post("/nack", json!({"receipts": receipts, "action": "park"})).await.expect(200);
    server.put("/topics/short", json!({"retention": 0.001})).await.expect(200);
    eventually("the trim", async || server.get("/topics/short").await.expect(200)["first_position"] == 5)
        .await;
    server.put("/topics/short", json!({"retention": 600})).await.expect(200);
    assert!(server.list("/topics/short/messages").await.is_empty());
    puller.act("/dead-letters/replay").await;
    assert_eq!(positions(&puller.pull_exactly(1).await), [0]);
}
