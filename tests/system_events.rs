//! Belfry's own events, on the topic `belfry.events`.

use serde_json::{Value, json};

use crate::kit::*;

const EVENTS: &str = "belfry.events";

async fn events(client: &Client, count: usize) -> Vec<Value> {
    eventually_some("system events", async || {
        Some(client.list(&format!("/topics/{EVENTS}/messages")).await).filter(|events| events.len() >= count)
    })
    .await
}

#[tokio::test]
async fn an_ordinary_subscription_gets_an_event_for_each_state_change_of_another() {
    let server = Server::start().await;
    let (alerts, shop) = (Receiver::start().await, Receiver::answering(|_| Answer::status(500)).await);
    server.webhook(EVENTS, &alerts, json!({"ordered": true})).await;
    let subscription = server.webhook("orders", &shop, json!({"retry_delays": []})).await;
    let message = server.publish("orders", json!({"data": 1})).await;
    alerts.wait(2).await;
    shop.answer(|_| Answer::status(410));
    server.publish("orders", json!({"data": 2})).await;
    subscription.becomes("suspended").await;
    subscription.post("/renew", json!({"expires_in": 0.05})).await.expect(200);

    let heard: Vec<_> = alerts.wait(4).await.iter().map(Hit::json).collect();
    assert_eq!(
        column(&heard, "/type"),
        json!([
            "subscription.confirmed",
            "message.dead_lettered",
            "subscription.suspended",
            "subscription.expired"
        ])
    );
    for event in &heard {
        assert_eq!(event["data"]["subscription"], subscription.field("id"));
        assert_eq!(event["attributes"]["topic"], "orders");
        assert!(!event.to_string().contains(&shop.url()));
    }
    assert_eq!(heard[1]["data"]["message"], message["id"]);
    assert_eq!(heard[1]["data"]["cause"], "retries_exhausted");
    assert!(heard[2]["data"]["reason"].as_str().unwrap().contains("410"));
}

#[tokio::test]
async fn a_failing_alert_raises_no_further_event_and_a_crash_loses_none() {
    let mut server = Server::start().await;
    let (broken, shop) = (Receiver::answering(|_| Answer::status(500)).await, Receiver::start().await);
    let alert = server.webhook(EVENTS, &broken, json!({"retry_delays": []})).await;
    server.webhook("first", &shop, json!({})).await;
    alert.wait_list("/dead-letters", 1).await;
    server.webhook("second", &shop, json!({})).await;
    server.crash_and_restart().await;
    server.webhook("third", &shop, json!({})).await;
    assert_eq!(column(&events(&server, 3).await, "/data/topic"), json!(["first", "second", "third"]));
}

#[tokio::test]
async fn events_stay_in_their_project_and_cannot_be_forged_or_overheard() {
    let server = Server::start().await;
    let receiver = Receiver::start().await;
    server.put("/projects/other", json!({})).await.expect(201);
    let other = server.key(json!({"role": "admin", "project": "other"})).await;
    for (client, topic) in [(&*server, "ours"), (&other, "theirs")] {
        client.topic(EVENTS, json!({})).await;
        client.webhook(topic, &receiver, json!({})).await;
    }
    assert_eq!(column(&events(&other, 1).await, "/data/topic"), json!(["theirs"]));
    assert_eq!(column(&events(&server, 1).await, "/data/topic"), json!(["ours"]));

    server.post(&format!("/topics/{EVENTS}/messages"), json!({"data": 1})).await.problem(403);
    let subscriber = server.key(json!({"role": "subscribe"})).await;
    let pull = json!({"transport": "pull", "name": "spy"});
    subscriber.post(&format!("/topics/{EVENTS}/subscriptions"), pull).await.problem(403);
}
