//! The time, status and duration of successful deliveries.

use super::idle::many_webhooks;
use super::*;
use crate::operator::rows;

async fn deliveries(server: &Server, message: &Value) -> Vec<Value> {
    server.list(&format!("/topics/news/messages/{}/deliveries", message["id"].as_str().unwrap())).await
}

#[tokio::test]
async fn each_delivery_of_a_message_keeps_its_own_status_and_duration() {
    let answer = |hit: &Hit| match (&*hit.path, hit.position()) {
        ("/7", Some(1)) => Answer::status(202).after(0.25),
        ("/8", Some(1)) => Answer::status(418),
        _ => Answer::status(204),
    };
    let (mut server, receiver) = (Server::start().await, Receiver::answering(answer).await);
    many_webhooks(&server, "news", &receiver, 100).await;
    let messages = server.publish_many("news", 3).await;
    eventually("the answers", async || {
        deliveries(&server, &messages[1]).await.iter().all(|item| !item["status"].is_null())
    })
    .await;
    server.restart().await;

    let items = deliveries(&server, &messages[1]).await;
    let of = |n: usize| json!([items[n]["state"], items[n]["status"]]);
    assert_eq!(
        [of(6), of(7), of(8)],
        [json!(["delivered", 204]), json!(["delivered", 202]), json!(["retrying", 418])]
    );
    assert!(items[7]["duration"].as_f64().unwrap() >= 0.25 && items[6]["duration"].as_f64().unwrap() > 0.0);
    let published = server.list("/topics/news/messages").await[1]["timestamp"].clone();
    assert!(items[7]["time"].as_str() > published.as_str());
    assert_eq!(items.iter().filter(|item| item["state"] == "delivered").count(), 99);
}

#[tokio::test]
async fn a_long_history_is_found_by_message_and_pages_as_settlements() {
    let (server, receiver) = (Server::start().await, Receiver::start().await);
    // Made together, so they share a block.
    many_webhooks(&server, "news", &receiver, 2).await;
    let ids = server.list("/topics/news/subscriptions").await;
    let mut messages = Vec::new();
    for round in 1..=4 {
        messages.extend(server.publish_many("news", 70).await);
        eventually("a row", async || rows(&server, "deliveries").await >= round).await;
    }
    messages.extend(server.publish_many("news", 3).await);
    receiver.wait(2 * 283).await;
    eventually("an empty backlog", async || gauge(&server, "backlog").await == 0.0).await;

    for message in messages.iter().step_by(47) {
        assert_eq!(column(&deliveries(&server, message).await, "/status"), json!([200, 200]), "{message}");
    }
    let path = format!("/subscriptions/{}/settlements?limit=2", ids[1]["id"].as_str().unwrap());
    let settlements = server.list(&path).await;
    let ranges = settlements.iter().flat_map(|item| item["positions"].as_array().unwrap());
    let mut settled: Vec<_> =
        ranges.flat_map(|it| it["from"].as_u64().unwrap()..=it["to"].as_u64().unwrap()).collect();
    settled.sort_unstable();
    assert_eq!(settled, Vec::from_iter(0..283));
}
