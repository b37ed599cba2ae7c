//! One large topic on several nodes, with its subscriptions on disk.

use super::*;
use crate::lists::idle::{all_are_on_disk, arrivals, many_webhooks};

const COUNT: usize = 1000;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn a_broadcast_spreads_over_the_nodes_and_its_positions_move_with_the_shards() {
    let (postgres, receiver) = (Postgres::start().await, Receiver::start().await);
    let [staying, mut leaving, mut dying] =
        nodes_on(&postgres, |node| node.set("cached_subscriptions", 0)).await;
    many_webhooks(&staying, "news", &receiver, COUNT).await;
    let message = staying.publish("news", json!({"data": 0})).await;
    receiver.wait(COUNT).await;
    for node in [&staying, &leaving, &dying] {
        all_are_on_disk(node).await;
        assert!(gauge(node, r#"attempts_total{transport="webhook",outcome="delivered"}"#).await > 0.0);
    }
    let path = format!("/topics/news/messages/{}/deliveries?limit=100", message["id"].as_str().unwrap());
    assert!(leaving.get(&path).await.items().iter().all(|item| item["state"] == "delivered"));

    leaving.stop().await;
    shards_are_balanced(&staying, 2).await;
    staying.publish("news", json!({"data": 1})).await;
    receiver.wait(2 * COUNT).await;
    all_are_on_disk(&staying).await;
    all_are_on_disk(&dying).await;
    assert_eq!(arrivals(&receiver).values().max(), Some(&1));

    dying.kill().await;
    staying.publish("news", json!({"data": 2})).await;
    eventually("the last message", async || arrivals(&receiver).len() == 3 * COUNT).await;
    assert_eq!(arrivals(&receiver).values().max(), Some(&1));
}
