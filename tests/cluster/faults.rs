//! Nodes, PostgreSQL and NATS fail under load.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::load::{Load, all_arrive, log_holds, webhooks};
use super::*;

/// Samples every saved cursor until it is dropped, and panics if one moves back.
async fn watch_progress(postgres: &Postgres) {
    let mut highest: HashMap<String, (i64, i64)> = HashMap::new();
    loop {
        // The query fails while PostgreSQL is down.
        for row in postgres
            .query(r#"SELECT subscription_id, version, "cursor" FROM progress"#)
            .await
            .unwrap_or_default()
        {
            let now = (row.try_get_by_index(1).unwrap(), row.try_get_by_index(2).unwrap());
            let before = highest.insert(row.try_get_by_index(0).unwrap(), now).unwrap_or_default();
            assert!(now.0 >= before.0 && now.1 >= before.1, "progress went from {before:?} to {now:?}");
        }
        pause(0.1).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn nothing_is_lost_when_a_node_dies_another_freezes_and_postgresql_crashes() {
    let postgres = Postgres::start().await;
    let [steady, mut killed, frozen] = nodes_on(&postgres, |node| node).await;
    let receiver = Receiver::start().await;
    let paths = webhooks(&steady, "orders", &receiver, 8).await;
    let load = Load::start(&[&steady, &killed, &frozen], "orders");
    let story = async {
        load.accepts_more(100).await;
        killed.kill().await;
        frozen.signal("STOP");
        let since = Instant::now();
        shards_are_balanced(&steady, 1).await;
        let takeover = since.elapsed();
        load.accepts_more(50).await;

        frozen.signal("CONT");
        killed.start_again().await;
        shards_are_balanced(&steady, 3).await;
        load.accepts_more(100).await;

        postgres.crash().await;
        pause(1.0).await;
        postgres.start_again().await;
        load.accepts_more(100).await;
        let accepted = load.finish().await;
        let repeats = all_arrive(&receiver, &paths, &accepted).await;
        log_holds(&frozen, "orders", &accepted).await;
        let deliveries = accepted.len() * paths.len();
        println!(
            "accepted {}, deliveries {deliveries}, lost 0, repeated {repeats}, takeover {takeover:.1?}",
            accepted.len()
        );
    };
    tokio::select! {
        () = story => {}
        () = watch_progress(&postgres) => {}
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn while_the_database_is_away_publishing_gets_503_and_then_all_resumes_unaided() {
    let postgres = Postgres::start().await;
    let [node] = nodes_on(&postgres, |node| node).await;
    let receiver = Receiver::start().await;
    node.webhook("orders", &receiver, json!({})).await;
    let mut socket = node.puller("orders", json!({"transport": "websocket"})).await.socket("").await;

    postgres.crash().await;
    let refused = node.post("/topics/orders/messages", json!({"data": "refused"})).await;
    assert_eq!(refused.expect(503)["code"], "unavailable");
    assert!(refused.header("retry-after").is_some());
    assert_eq!(node.visitor().get("/readyz").await.status, 503);
    assert_eq!(node.visitor().get("/healthz").await.status, 200);
    // Wait until the node lease has run out, so that the node must rejoin.
    pause(6.0).await;

    postgres.start_again().await;
    eventually("readiness", async || node.visitor().get("/readyz").await.status == 200).await;
    assert_eq!(node.publish("orders", json!({"data": "taken"})).await["position"], 0);
    assert_eq!(receiver.wait(1).await[0].json()["data"], "taken");
    assert_eq!(socket.next().await["data"], "taken");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn a_clean_stop_hands_its_work_over_without_a_repeat_or_a_wait_for_its_node_lease() {
    let postgres = Postgres::start().await;
    let [staying, mut leaving] = nodes_on(&postgres, |node| node).await;
    let receiver = Receiver::start().await;
    let paths = webhooks(&staying, "orders", &receiver, 8).await;
    let load = Load::start(&[&staying], "orders");
    load.accepts_more(30).await;
    leaving.stop().await;
    assert_eq!(postgres.number("SELECT count(*) FROM nodes").await, 1);
    shards_are_balanced(&staying, 1).await;
    load.accepts_more(30).await;
    leaving.start_again().await;
    shards_are_balanced(&staying, 2).await;
    load.accepts_more(30).await;
    assert_eq!(all_arrive(&receiver, &paths, &load.finish().await).await, 0);
    assert!(!staying.logs().contains("lease has run out"));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn a_node_that_was_frozen_sends_nothing_to_a_subscription_deleted_meanwhile() {
    let postgres = Postgres::start().await;
    let [worker] = nodes_on(&postgres, |node| node).await;
    let api = node_on(&postgres).set("role", "api").start().await;
    let (doomed, witness) = (Receiver::start().await, Receiver::start().await);
    let slow = api.webhook("orders", &doomed, json!({"rate_limit": 2})).await;
    api.webhook("orders", &witness, json!({})).await;
    api.publish_many("orders", 100).await;
    doomed.wait(1).await;

    worker.signal("STOP");
    assert_eq!(slow.delete("").await.status, 204);
    tokio::time::sleep(Duration::from_secs(6)).await;
    let before = doomed.messages().len();
    worker.signal("CONT");
    api.publish("orders", json!({"data": "after"})).await;
    witness.wait(101).await;
    pause(1.0).await;
    // One send may have been in flight when the node froze.
    assert!(doomed.messages().len() <= before + 1);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and NATS: scripts/test cluster"]
async fn nothing_is_lost_when_a_stream_loses_its_leader() {
    let (postgres, mut nats) = tokio::join!(Postgres::start(), Nats::start(3, Nats::SUITABLE));
    // With no messages in memory, every delivery is read back from the stream.
    let [first, second] =
        nodes_on(&postgres, |node| node.set("nats_url", nats.url()).set("tail_bytes", 0)).await;
    first.topic("orders", json!({"log": "jetstream"})).await;
    assert_eq!(nats.streams().await[0]["config"]["num_replicas"], 3);
    let receiver = Receiver::start().await;
    let paths = webhooks(&first, "orders", &receiver, 4).await;
    let load = Load::start(&[&first, &second], "orders");
    load.accepts_more(150).await;
    nats.kill_leader().await;
    load.accepts_more(150).await;
    let accepted = load.finish().await;
    let repeats = all_arrive(&receiver, &paths, &accepted).await;
    log_holds(&second, "orders", &accepted).await;
    println!(
        "accepted {}, deliveries {}, lost 0, repeated {repeats}",
        accepted.len(),
        accepted.len() * paths.len()
    );
}
