//! Streams on JetStream that go back in time, go missing, or hold what Belfry did not write.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tokio::io::AsyncWriteExt;

use super::*;

const UNAVAILABLE: &str = "belfry_logs_unavailable";

/// A server with system events, and the topic `orders` on JetStream.
async fn start() -> (Nats, Server) {
    let nats = Nats::start(1, Nats::SUITABLE).await;
    let server = Server::builder().set("nats_url", nats.url()).start().await;
    server.topic("belfry.events", json!({})).await;
    server.topic("orders", json!({"log": "jetstream"})).await;
    (nats, server)
}

/// Runs `change` on the store's folder while NATS is down.
async fn with_store(nats: &mut Nats, change: impl FnOnce(PathBuf)) {
    change(nats.stop().await);
    nats.start_again().await;
}

fn copy(from: &Path, to: &Path) {
    if to.exists() {
        fs::remove_dir_all(to).unwrap();
    }
    assert!(Command::new("cp").arg("-R").args([from, to]).status().unwrap().success());
}

fn keep_copy(store: PathBuf) {
    copy(&store, &store.with_extension("copy"));
}

fn put_copy_back(store: PathBuf) {
    copy(&store.with_extension("copy"), &store);
}

/// Publishes to `orders` as soon as that works, and returns the position.
async fn publish_when_possible(server: &Server, key: &str) -> Value {
    eventually_some("a publish to be accepted", async || {
        let reply =
            server.post("/topics/orders/messages", json!({"data": key})).header("idempotency-key", key).await;
        (reply.status != 503).then(|| reply.json()["position"].take())
    })
    .await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs NATS: scripts/test cluster"]
async fn positions_that_a_stream_has_lost_are_reported_and_not_used_again() {
    let ((mut nats, mut server), hook) = (start().await, Receiver::start().await);
    let pushed = server.webhook("orders", &hook, json!({"filter": {"types": ["new"]}})).await;
    let pulled = server.puller("orders", json!({})).await;
    server.publish_many("orders", 2).await;
    with_store(&mut nats, keep_copy).await;
    publish_when_possible(&server, "first").await;
    let lost = server.publish_many("orders", 1200).await;
    pushed.drained().await;
    server.stop().await;
    with_store(&mut nats, put_copy_back).await;
    server.start_again().await;

    assert_eq!(publish_when_possible(&server, "second").await, 1203);
    server.publish("orders", json!({"type": "new", "data": 0})).await;
    assert_eq!(hook.wait(1).await[0].position(), Some(1204));
    assert_eq!(positions(&pulled.pull_exactly(4).await), [0, 1, 1203, 1204]);
    server.has_lost("missing", 1201).await;
    assert_eq!(server.loss_events(&pulled, 1).await[0][0], "missing");
    let path = format!("/topics/orders/messages/{}/deliveries", lost[7]["id"].as_str().unwrap());
    assert_eq!(server.list(&path).await[1]["state"], "lost");

    // The same holds while Belfry is running.
    with_store(&mut nats, put_copy_back).await;
    assert_eq!(publish_when_possible(&server, "third").await, 1205);
    assert_eq!(positions(&pulled.pull_exactly(1).await), [1205]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs NATS: scripts/test cluster"]
async fn a_cursor_shows_how_far_a_stream_reached_when_no_mark_does() {
    let ((mut nats, mut server), hook) = (start().await, Receiver::start().await);
    let sub = server.webhook("orders", &hook, json!({})).await;
    with_store(&mut nats, keep_copy).await;
    publish_when_possible(&server, "first").await;
    sub.drained().await;
    server.stop().await;
    with_store(&mut nats, put_copy_back).await;
    // As release 0.1.0 leaves it.
    server.edit_database(r#"UPDATE log_heads SET head = 0 WHERE last_published_at = 0"#).await;
    server.start_again().await;
    assert_eq!(publish_when_possible(&server, "second").await, 1);
    assert_eq!(hook.wait(2).await[1].json()["data"], "second");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs NATS: scripts/test cluster"]
async fn a_missing_stream_fails_only_its_topic_until_it_is_back_replaced_or_deleted() {
    let (mut nats, mut server) = start().await;
    let remove = |store| fs::remove_dir_all(store).unwrap();
    let sub = server.puller("orders", json!({})).await;
    server.publish_many("orders", 3).await;
    server.stop().await;
    with_store(&mut nats, keep_copy).await;
    with_store(&mut nats, remove).await;
    server.start_again().await;

    server.metric_reaches(UNAVAILABLE, 1).await;
    assert!(server.logs().lines().any(|line| line.contains("cannot be used") && line.contains("orders")));
    for refused in [server.post("/topics/orders/messages", json!({"data": 0})), sub.post("/pull", json!({}))]
    {
        assert!(refused.await.problem(503).contains("is missing from NATS"));
    }
    server.publish("other", json!({"data": 0})).await;
    assert_eq!(server.list("/subscriptions").await[0]["backlog"], 3);

    with_store(&mut nats, put_copy_back).await;
    server.metric_reaches(UNAVAILABLE, 0).await;
    sub.ack(&sub.pull_exactly(3).await).await;

    with_store(&mut nats, remove).await;
    let replace = || server.put("/topics/orders", json!({"log": "jetstream"}));
    eventually("a new stream", async || replace().await.status == 200 && !nats.streams().await.is_empty())
        .await;
    assert_eq!(publish_when_possible(&server, "next").await, 3);
    assert_eq!(positions(&sub.pull_exactly(1).await), [3]);

    with_store(&mut nats, remove).await;
    server.metric_reaches(UNAVAILABLE, 1).await;
    server.delete("/topics/orders").await.expect(204);
    server.metric_reaches(UNAVAILABLE, 0).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs NATS: scripts/test cluster"]
async fn a_damaged_message_in_a_stream_costs_no_other() {
    let (nats, server) = start().await;
    let sub = server.puller("orders", json!({})).await;
    server.publish("orders", json!({"data": 0})).await;
    let subject = nats.streams().await[0]["config"]["subjects"][0].as_str().unwrap().replace('*', "_");
    let mut client = tokio::net::TcpStream::connect(nats.url().rsplit('@').next().unwrap()).await.unwrap();
    let login = json!({"user": "belfry", "pass": "p@ss"});
    client.write_all(format!("CONNECT {login}\r\nPUB {subject} 3\r\nbad\r\n").as_bytes()).await.unwrap();
    eventually("NATS to store it", async || nats.streams().await[0]["state"]["messages"] == 2).await;

    server.publish("orders", json!({"data": 2})).await;
    assert_eq!(positions(&sub.pull_exactly(2).await), [0, 2]);
    assert_eq!(server.loss_events(&sub, 1).await, json!([["damaged", 1, 1, 1]]));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs NATS: scripts/test cluster"]
async fn events_that_wait_for_nats_hold_up_no_other_projects() {
    let (mut nats, server) = start().await;
    server.put("/projects/other", json!({})).await.expect(201);
    let other = server.key(json!({"role": "admin", "project": "other"})).await;
    other.topic("belfry.events", json!({"log": "jetstream"})).await;
    nats.stop().await;

    // More events than the relay reads at once.
    let worker = other.puller("jobs", json!({"ack_deadline": 600})).await;
    other.publish_many("jobs", 600).await;
    let receipts = column(&worker.pull(600).await, "/receipt");
    worker.post("/nack", json!({"receipts": receipts, "action": "park"})).await.expect(200);
    server.webhook("ours", &Receiver::start().await, json!({})).await;
    let events = "/topics/belfry.events/messages?limit=1000";
    eventually("our event", async || server.list(events).await.len() == 1).await;

    nats.start_again().await;
    let theirs = eventually_some("their events", async || {
        Some(other.get(events).await).filter(|reply| reply.status == 200 && reply.items().len() >= 600)
    });
    assert_eq!(column(&theirs.await.items(), "/data/position"), (0..600).collect::<Value>());
}
