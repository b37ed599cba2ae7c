//! A node's clock, or the database's, is 30 days wrong.

use chrono::{DateTime, Utc};

use super::faketime::Clock;
use super::*;

const DISAGREES: &str = "disagrees with the database's";

/// One of each thing that ends by time, none of it due for an hour or more.
struct Stock {
    puller: Sub,
    brief: Sub,
    parked: Sub,
}

impl Stock {
    async fn on(node: &Server) -> Self {
        let puller = node.puller("orders", json!({})).await;
        let brief = node.puller("orders", json!({"name": "brief", "expires_in": 3600})).await;
        let parked = node.puller("orders", json!({"name": "parked"})).await;
        node.publish("orders", json!({"data": "old", "ttl": 3600})).await;
        let receipts = column(&parked.pull_exactly(1).await, "/receipt");
        parked.post("/nack", json!({"receipts": receipts, "action": "park"})).await.expect(200);
        Self { puller, brief, parked }
    }

    /// Gives the node time to do harm, uses it, and checks that nothing has ended.
    async fn survives(&self, node: &Server, postgres: &Postgres) {
        // Deleting a topic starts a purge.
        node.topic("doomed", json!({})).await;
        node.delete("/topics/doomed").await.expect(204);
        let abandoned = "SELECT count(*) FROM log_heads WHERE abandoned";
        eventually("a purge", async || postgres.number(abandoned).await == 0).await;
        node.publish("orders", json!({"data": "new", "ttl": 3600})).await;
        pause(2.0).await;

        let pulled = self.puller.through(node).pull(10).await;
        assert_eq!(column(&pulled, "/message/data"), json!(["old", "new"]));
        for time in column(&pulled, "/message/timestamp").as_array().unwrap() {
            let time: DateTime<Utc> = time.as_str().unwrap().parse().unwrap();
            assert!((Utc::now() - time).num_minutes().abs() < 30, "a message is dated {time}");
        }
        assert_eq!(self.brief.through(node).state().await, "active");
        assert_eq!(self.parked.through(node).get("/dead-letters").await.items().len(), 1);
        assert_eq!(postgres.number("SELECT count(*) FROM messages").await, 2);
        assert!(node.logs().contains(DISAGREES));
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn a_node_that_starts_with_its_clock_ahead_ends_nothing_until_the_clock_is_right() {
    let (postgres, clock) = (Postgres::start().await, Clock::at("+30d"));
    let mut right = node_on(&postgres).start().await;
    let stock = Stock::on(&right).await;
    let receiver = Receiver::start().await;
    let pending = right.webhook("news", &receiver, json!({"skip_confirmation": false})).await;
    let wrong = clock.on(node_on(&postgres)).set("pending_retention", 1).start().await;
    stock.survives(&wrong, &postgres).await;
    assert_eq!((gauge(&wrong, "clock_skew_seconds").await / 86_400.0).round(), 30.0);

    right.stop().await;
    wrong.put("/topics/orders", json!({"retention": 1})).await.expect(200);
    pause(2.0).await;
    assert_eq!(postgres.number("SELECT count(*) FROM messages").await, 2);
    assert_eq!(pending.through(&wrong).state().await, "pending");
    clock.set("+0");
    eventually("the purge", async || pending.through(&wrong).get("").await.status == 404).await;
    eventually("retention", async || postgres.number("SELECT count(*) FROM messages").await == 0).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn a_node_whose_clock_is_behind_stores_nothing_that_others_would_take_for_old() {
    let (postgres, clock) = (Postgres::start().await, Clock::at("-30d"));
    let wrong = clock.on(node_on(&postgres)).start().await;
    let stock = Stock::on(&wrong).await;
    let _right = node_on(&postgres).start().await;
    stock.survives(&wrong, &postgres).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn a_lasting_jump_of_one_clock_alone_is_not_followed() {
    let (postgres, clock) = (Postgres::start().await, Clock::at("+0"));
    let node = clock.on(node_on(&postgres)).set("clock_step_delay", 0).start().await;
    let stock = Stock::on(&node).await;
    clock.set("+30d");
    let noticed = async || [DISAGREES, "followed the step"].iter().any(|words| node.logs().contains(words));
    eventually("the node to notice", noticed).await;
    stock.survives(&node, &postgres).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn a_database_whose_clock_jumps_ahead_ends_nothing_either() {
    let postgres = Postgres::start().await;
    let node = node_on(&postgres).start().await;
    let stock = Stock::on(&node).await;
    postgres.crash().await;
    postgres.start_with_clock("+30d").await;
    renews_its_lease(&node).await;
    stock.survives(&node, &postgres).await;
}
