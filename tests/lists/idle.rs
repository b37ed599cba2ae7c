//! Subscriptions that are left on disk while they are idle, and loaded when they have work.

use std::collections::BTreeMap;
use std::time::Duration;

use super::*;
use crate::operator::{execute, rows};

async fn without_cache() -> Server {
    Server::builder().set("cached_subscriptions", 0).start().await
}

pub async fn all_are_on_disk(server: &Server) {
    eventually("all to leave memory", async || gauge(server, "loaded_subscriptions").await == 0.0).await;
}

/// Makes webhooks at the paths `/0` and up.
pub async fn many_webhooks(server: &Server, topic: &str, receiver: &Receiver, count: usize) {
    let made = batch(server, topic, (0..count).map(|n| webhook(receiver.url_at(&format!("/{n}"))))).await;
    assert!(made.iter().all(|item| item["status"] == 201));
}

/// How often each path has got each position.
pub fn arrivals(receiver: &Receiver) -> BTreeMap<(String, u64), usize> {
    let mut counts = BTreeMap::new();
    for hit in receiver.messages() {
        *counts.entry((hit.path.clone(), hit.position().unwrap())).or_default() += 1;
    }
    counts
}

#[tokio::test]
async fn a_broadcast_reaches_each_once_and_writes_no_row_of_its_own() {
    let (mut server, receiver) = (without_cache().await, Receiver::start().await);
    many_webhooks(&server, "news", &receiver, 700).await;
    for round in 1..=2 {
        server.publish("news", json!({"data": round})).await;
        receiver.wait(700 * round).await;
        // Only a cursor that is saved leaves memory.
        all_are_on_disk(&server).await;
        server.kill().await;
        server.start_again().await;
        assert_eq!(gauge(&server, "loaded_subscriptions").await, 0.0);
        assert_eq!(gauge(&server, r#"subscriptions{state="active"}"#).await, 700.0);
        assert_eq!(gauge(&server, "backlog").await, 0.0);
    }
    let arrivals = arrivals(&receiver);
    assert_eq!((arrivals.len(), arrivals.values().max()), (1400, Some(&1)));
    assert_eq!(rows(&server, "progress WHERE version > 0").await + rows(&server, "settlements").await, 0);
    assert_eq!(server.get("/topics/news").await.expect(200)["subscriptions"], 700);

    server.delete("/topics/news").await.expect(204);
    let positions = async || rows(&server, "progress_blocks WHERE length(positions) > 0").await;
    eventually("their positions to go", async || positions().await == 0).await;
}

#[tokio::test]
async fn a_broadcast_goes_on_after_a_kill() {
    let mut left = 300;
    let receiver = Receiver::answering(move |_| {
        left -= 1;
        if left >= 0 { Answer::ok() } else { Answer::hang() }
    })
    .await;
    let mut server = without_cache().await;
    many_webhooks(&server, "news", &receiver, 900).await;
    server.publish("news", json!({"data": 1})).await;
    receiver.wait(301).await;
    server.kill().await;
    receiver.answer(|_| Answer::ok());
    server.start_again().await;
    eventually("every one", async || arrivals(&receiver).len() == 900).await;
    eventually("an empty backlog", async || gauge(&server, "backlog").await == 0.0).await;
}

#[tokio::test]
async fn a_message_loads_only_those_whose_filter_it_matches() {
    let (server, receiver) = (without_cache().await, Receiver::start().await);
    let choosy = |n: usize| {
        let mut request = webhook(receiver.url_at(&format!("/{n}")));
        request["filter"] = json!({"types": [format!("kind.{}", n % 10)]});
        request
    };
    batch(&server, "news", (0..200).map(choosy)).await;
    all_are_on_disk(&server).await;
    let nobody = async {
        server.publish("news", json!({"type": "other", "data": 0})).await;
        pause(0.3).await;
    };
    nobody.await;
    assert_eq!((gauge(&server, "loaded_subscriptions").await, gauge(&server, "backlog").await), (0.0, 0.0));
    server.publish("news", json!({"type": "kind.3", "data": 1})).await;
    receiver.wait(20).await;
    all_are_on_disk(&server).await;
    let arrivals = arrivals(&receiver);
    assert!(arrivals.len() == 20 && arrivals.keys().all(|(path, at)| path.ends_with('3') && *at == 1));
}

#[tokio::test]
async fn filtered_messages_that_are_trimmed_meanwhile_are_no_loss() {
    let (mut server, receiver) = (without_cache().await, Receiver::start().await);
    server.topic("news", json!({"retention": 2})).await;
    let filter = json!({"filter": {"types": ["wanted"]}});
    let (hook, puller) =
        (server.webhook("news", &receiver, filter.clone()).await, server.puller("news", filter).await);
    all_are_on_disk(&server).await;
    server.publish_many("news", 5).await;
    eventually("the trim", async || rows(&server, "messages").await == 0).await;
    all_are_on_disk(&server).await;
    server.kill().await;
    server.start_again().await;

    server.put("/topics/news", json!({"retention": 3600})).await.expect(200);
    server.publish("news", json!({"type": "wanted", "data": 5})).await;
    assert_eq!(receiver.wait(1).await[0].position(), Some(5));
    assert_eq!(positions(&puller.pull_exactly(1).await), [5]);
    for sub in [hook, puller] {
        assert!(!sub.get("/settlements").await.text().contains("lost"));
    }
}

#[tokio::test]
async fn one_that_waits_for_a_retry_leaves_memory_and_comes_back() {
    let (server, receiver) = (without_cache().await, Receiver::answering(|_| Answer::status(500)).await);
    let hook = server.webhook("news", &receiver, json!({"retry_delays": [1, 3600]})).await;
    server.publish("news", json!({"data": 0})).await;
    receiver.wait(2).await;
    all_are_on_disk(&server).await;
    assert_eq!(gauge(&server, "backlog").await, 1.0);

    receiver.answer(|_| Answer::ok());
    server.publish("news", json!({"data": 1})).await;
    receiver.wait(3).await;
    all_are_on_disk(&server).await;
    hook.act("/retry").await;
    hook.drained().await;
    assert_eq!(receiver.positions(), [0, 0, 1, 0]);
}

#[tokio::test]
async fn a_rate_limit_a_pause_and_a_seek_hold_for_one_that_is_on_disk() {
    let (server, receiver) = (without_cache().await, Receiver::start().await);
    let hook = server.webhook("news", &receiver, json!({"rate_limit": 0.5})).await;
    for count in 1..=2 {
        server.publish("news", json!({"data": count})).await;
        receiver.wait(count).await;
        all_are_on_disk(&server).await;
    }
    let hits = receiver.messages();
    assert!(hits[1].at - hits[0].at > Duration::from_secs(1));

    hook.patch(json!({"rate_limit": 1000})).await.expect(200);
    hook.act("/pause").await;
    all_are_on_disk(&server).await;
    server.publish("news", json!({"data": 3})).await;
    hook.post("/seek", json!({"position": 1})).await.expect(200);
    all_are_on_disk(&server).await;
    assert_eq!(receiver.positions(), [0, 1]);
    hook.act("/resume").await;
    hook.drained().await;
    assert_eq!(receiver.positions(), [0, 1, 1, 2]);
}

#[tokio::test]
async fn a_damaged_block_sets_its_members_aside_until_it_is_deleted() {
    let (mut server, receiver) = (without_cache().await, Receiver::start().await);
    let hook = server.webhook("news", &receiver, json!({})).await;
    server.publish("news", json!({"data": 0})).await;
    hook.drained().await;
    server.stop().await;
    execute(&server, "UPDATE progress_blocks SET positions = substr(positions, 1, 5)").await;
    server.start_again().await;
    assert!(hook.get("").await.problem(503).contains("cannot read"));

    execute(&server, "DELETE FROM progress_blocks").await;
    assert_eq!(receiver.wait(2).await[1].position(), Some(0));
}
