//! Dead letters and their replay, seeking, and the delivery status of a message.

use super::retention::outlive_retention;
use super::*;

#[tokio::test]
async fn a_dead_letter_outlives_retention_and_restarts_and_is_replayed_whole() {
    let (mut server, hook) = (Server::start().await, Receiver::answering(|_| Answer::status(500)).await);
    let sub = server.webhook("orders", &hook, json!({"retry_delays": [0.01, 0.01]})).await;
    let message = server.publish("orders", json!({"subject": "Seven", "data": {"n": 7}})).await;
    let letter = sub.wait_list("/dead-letters", 1).await.remove(0);
    assert_eq!((&letter["message"], &letter["position"]), (&message["id"], &json!(0)));
    assert_eq!(letter["cause"], "retries_exhausted");
    assert!(letter["detail"].as_str().unwrap().contains("500"));
    assert_eq!((hook.messages().len(), sub.show().await["backlog"].as_u64()), (3, Some(0)));

    outlive_retention(&server).await;
    server.restart().await;
    assert_eq!(delivery_status(&server, &message, &sub).await, "dead");
    hook.answer(|_| Answer::ok());
    sub.act("/dead-letters/replay").await;
    let hits = hook.wait(4).await;
    assert_eq!(hits[3].body, hits[0].body);
    reaches_status(&server, &message, &sub, "delivered").await;
    assert_eq!(sub.get("/dead-letters").await.items().len(), 0);
}

#[tokio::test]
async fn a_replay_that_fails_has_all_its_retries_and_is_one_dead_letter_again() {
    let (server, hook) = (Server::start().await, Receiver::answering(|_| Answer::status(500)).await);
    let sub = server.webhook("orders", &hook, json!({"retry_delays": [0.01]})).await;
    server.publish("orders", json!({"data": 0})).await;
    sub.wait_list("/dead-letters", 1).await;
    sub.act("/dead-letters/replay").await;
    hook.wait(4).await;
    assert_eq!(positions(&sub.wait_list("/dead-letters", 1).await), [0]);

    sub.delete("/dead-letters").await.expect(204);
    assert_eq!(sub.get("/dead-letters").await.items().len(), 0);
    sub.act("/dead-letters/replay").await;
    pause(0.3).await;
    assert_eq!(hook.messages().len(), 4);
}

#[tokio::test]
async fn dead_letters_are_listed_in_pages_and_chosen_by_cause() {
    let server = Server::start().await;
    let sub = server.puller("orders", json!({"max_attempts": 1})).await;
    server.publish_many("orders", 5).await;
    let items = sub.pull_exactly(5).await;
    for (items, action) in [(&items[..3], "park"), (&items[3..], "retry")] {
        sub.post("/nack", json!({"receipts": column(items, "/receipt"), "action": action})).await.expect(200);
    }
    assert_eq!(sorted(positions(&sub.wait_list("/dead-letters?limit=2", 5).await)), upto(5));
    assert_eq!(sorted(positions(&sub.get("/dead-letters?cause=parked").await.items())), [0, 1, 2]);

    sub.delete("/dead-letters?cause=parked").await.expect(204);
    sub.act("/dead-letters/replay").await;
    assert_eq!(positions(&sub.pull_exactly(2).await), [3, 4]);
}

#[tokio::test]
async fn after_a_seek_that_message_comes_next() {
    let (server, hook) = (Server::start().await, Receiver::start().await);
    let sub = server.webhook("orders", &hook, json!({"ordered": true})).await;
    for n in 0..3 {
        server.publish("orders", json!({"data": n})).await;
        pause(0.005).await;
    }
    sub.drained().await;
    sub.post("/seek", json!({"position": 1})).await.expect(200);
    sub.drained().await;
    sub.post("/seek", json!({"time": hook.messages()[2].json()["timestamp"]})).await.expect(200);
    sub.drained().await;

    sub.act("/pause").await;
    let later = server.publish_many("orders", 3).await;
    sub.post("/seek", json!({"position": 5})).await.expect(200);
    for bad in [json!({}), json!({"position": 99}), json!({"position": 0, "time": "2020-01-01T00:00:00Z"})] {
        sub.post("/seek", bad).await.problem(422);
    }
    sub.act("/resume").await;
    sub.drained().await;
    assert_eq!(hook.positions(), [0, 1, 2, 1, 2, 2, 5]);
    assert_eq!(delivery_status(&server, &later[0], &sub).await, "skipped");
}

#[tokio::test]
async fn deliveries_show_the_status_of_a_message_at_each_subscription() {
    let mut server = Server::start().await;
    let (good, bad) = (Receiver::start().await, Receiver::answering(|_| Answer::status(500)).await);
    let mut subs = Vec::new();
    for (state, hook, mut settings) in [
        ("delivered", &good, json!({})),
        ("filtered", &good, json!({"filter": {"types": ["other"]}})),
        ("retrying", &bad, json!({"retry_delays": [3600]})),
        ("dead", &bad, json!({"retry_delays": []})),
    ] {
        settings["name"] = state.into();
        subs.push((state, server.webhook("orders", hook, settings).await));
    }
    subs.push(("waiting", server.puller("orders", json!({})).await));
    let message = server.publish("orders", json!({"data": 0})).await;
    subs.push(("skipped", server.puller("orders", json!({"name": "latecomer"})).await));

    for (state, sub) in &subs {
        reaches_status(&server, &message, sub, state).await;
    }
    server.restart().await;
    for (state, sub) in &subs {
        assert_eq!(delivery_status(&server, &message, sub).await, *state);
    }
    let foreign = server.publish("refunds", json!({"data": 0})).await;
    let path = format!("/topics/orders/messages/{}/deliveries", foreign["id"].as_str().unwrap());
    server.get(&path).await.problem(404);
}
