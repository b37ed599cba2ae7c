//! Every loss shows as a metric and a system event, and costs no other message.

use super::retention::outlive_retention;
use super::*;

const EVENTS: &str = "belfry.events";

async fn start_with_events() -> Server {
    let server = Server::start().await;
    server.topic(EVENTS, json!({})).await;
    server
}

async fn tab(server: &Server) -> Sub {
    server.subscribe("orders", json!({"transport": "websocket", "name": "tab"})).await
}

/// Publishes messages whose TTL has run out by the time that they are stored.
async fn publish_expired(server: &Server, count: usize) {
    let messages = vec![json!({"data": 0, "ttl": 0.000_001}); count];
    server.post("/topics/orders/messages/batch", json!({"messages": messages})).await.expect(201);
}

async fn park(sub: &Sub, count: usize) {
    let receipts = column(&sub.pull_exactly(count).await, "/receipt");
    sub.post("/nack", json!({"receipts": receipts, "action": "park"})).await.expect(200);
}

#[tokio::test]
async fn what_retention_takes_is_one_event_each_for_push_pull_and_sockets() {
    let (server, hook) = (start_with_events().await, Receiver::start().await);
    let pushed = server.webhook("orders", &hook, json!({})).await;
    let (pulled, followed) = (server.puller("orders", json!({})).await, tab(&server).await);
    pushed.act("/pause").await;
    server.publish_many("orders", 50).await;
    outlive_retention(&server).await;
    server.publish("orders", json!({"data": "kept"})).await;

    pushed.act("/resume").await;
    assert_eq!(positions(&pulled.pull(10).await), [50]);
    assert_eq!(followed.socket("").await.next().await["type"], "belfry.gap");
    for sub in [pushed, pulled, followed] {
        assert_eq!(server.loss_events(&sub, 1).await, json!([["retention", 50, 0, 49]]));
    }
    server.has_lost("retention", 150).await;
}

#[tokio::test]
async fn further_losses_within_a_minute_are_summed_into_one_event_that_survives_a_crash() {
    let (mut server, hook) = (start_with_events().await, Receiver::start().await);
    let sub = server.webhook("orders", &hook, json!({})).await;
    for lost in 1..=4 {
        publish_expired(&server, 1).await;
        server.has_lost("ttl", lost).await;
    }
    assert_eq!(server.loss_events(&sub, 1).await, json!([["ttl", 1, 0, 0]]));
    server.crash_and_restart().await;
    // As if the minute had passed.
    server.tamper(r#"UPDATE progress SET state = replace(state, '"reported_at"', '"forgotten"')"#).await;
    assert_eq!(server.loss_events(&sub, 2).await, json!([["ttl", 1, 0, 0], ["ttl", 3, 1, 3]]));
}

#[tokio::test]
async fn a_socket_that_meets_a_loss_again_does_not_count_it_again() {
    let server = start_with_events().await;
    let sub = tab(&server).await;
    server.publish("orders", json!({"data": "never acknowledged"})).await;
    publish_expired(&server, 2).await;
    server.publish("orders", json!({"data": 3})).await;
    for _ in 0..3 {
        assert_eq!(positions(&sub.socket("").await.take(2).await), [0, 3]);
    }
    assert_eq!(server.loss_events(&sub, 1).await, json!([["ttl", 2, 1, 2]]));
    server.has_lost("ttl", 2).await;
}

#[tokio::test]
async fn a_loss_of_events_is_counted_and_raises_no_event() {
    let mut server = start_with_events().await;
    let (alerts, sub) = (server.puller(EVENTS, json!({})).await, server.puller("orders", json!({})).await);
    publish_expired(&server, 1).await;
    sub.pull(1).await;
    server.loss_events(&sub, 1).await;
    server.tamper("DELETE FROM messages WHERE publisher_id IS NOT NULL").await;
    assert_eq!(alerts.pull(10).await.len(), 0);
    server.has_lost("missing", 1).await;

    server.webhook("later", &Receiver::start().await, json!({})).await;
    assert_eq!(alerts.pull_exactly(1).await[0]["message"]["type"], "subscription.confirmed");
}

#[tokio::test]
async fn a_damaged_or_missing_message_costs_no_other() {
    let (mut server, hook) = (start_with_events().await, Receiver::start().await);
    let pushed = server.webhook("orders", &hook, json!({"ordered": true})).await;
    let (pulled, followed) = (server.puller("orders", json!({})).await, tab(&server).await);
    pushed.act("/pause").await;
    let published = server.publish_many("orders", 6).await;
    server
        .tamper(
            r#"UPDATE messages SET body = 'garbled' WHERE "position" = 4 AND publisher_id IS NULL;
               DELETE FROM messages WHERE "position" = 1 AND publisher_id IS NULL"#,
        )
        .await;

    let rest = [0, 2, 3, 5];
    assert_eq!(positions(&pulled.pull(10).await), rest);
    assert_eq!(positions(&server.list("/topics/orders/messages").await), rest);
    let frames = followed.socket("").await.take(6).await;
    assert_eq!(column(&frames, "/position"), json!([0, null, 2, 3, null, 5]));
    assert_eq!(column(&frames, "/data/from"), json!([null, 1, null, null, 4, null]));
    pushed.act("/resume").await;
    pushed.drained().await;
    assert_eq!(hook.positions(), rest);
    for sub in [pushed, pulled, followed] {
        assert_eq!(server.loss_events(&sub, 2).await, json!([["missing", 1, 1, 1], ["damaged", 1, 4, 4]]));
        assert_eq!(delivery_status(&server, &published[4], &sub).await, "lost");
    }
    server.has_lost("damaged", 3).await;
    server.has_lost("missing", 3).await;
    assert_eq!(server.get("/topics/orders").await.expect(200)["first_position"], 0);
}

#[tokio::test]
async fn a_search_by_time_does_not_take_a_missing_message_for_an_old_one() {
    let mut server = Server::start().await;
    server.publish("orders", json!({"data": "old"})).await;
    pause(0.01).await;
    server.publish_many("orders", 4).await;
    let time = server.list("/topics/orders/messages").await[1]["timestamp"].clone();
    server.tamper(r#"DELETE FROM messages WHERE "position" = 2"#).await;
    assert_eq!(positions(&server.puller("orders", json!({"start": time})).await.pull(10).await), [1, 3, 4]);
}

#[tokio::test]
async fn a_repeat_of_a_damaged_message_stores_it_again() {
    let mut server = Server::start().await;
    let publish = |server: &Server| {
        server.post("/topics/orders/messages", json!({"data": 0})).header("idempotency-key", "k")
    };
    publish(&server).await.expect(201);
    server.tamper("UPDATE messages SET body = 'garbled'").await;
    assert_eq!(publish(&server).await.expect(201)["position"], 1);
    assert_eq!(publish(&server).await.expect(200)["position"], 1);
}

#[tokio::test]
async fn a_replayed_dead_letter_arrives_once_whether_a_seek_comes_before_or_after() {
    for (trimmed, seek_first) in [(true, true), (true, false), (false, true)] {
        let mut server = Server::start().await;
        let sub = server.puller("orders", json!({"ack_deadline": 600})).await;
        server.publish_many("orders", 2).await;
        park(&sub, 2).await;
        if trimmed {
            outlive_retention(&server).await;
        }
        server.publish("orders", json!({"data": 2})).await;
        if !seek_first {
            sub.act("/dead-letters/replay").await;
            sub.pull_exactly(1).await;
        }
        sub.post("/seek", json!({"position": 0})).await.expect(200);
        sub.act("/dead-letters/replay").await;
        server.crash_and_restart().await;

        let items = sub.pull(10).await;
        assert_eq!(column(&items, "/message/data"), json!([0, 1, 2]), "{trimmed} {seek_first}");
        sub.ack(&items).await;
        assert_eq!(sub.show().await["backlog"], 0);
        server.has_lost("retention", 0).await;
    }
}

#[tokio::test]
async fn a_dead_letter_whose_copy_is_damaged_does_not_block_its_subscription() {
    let mut server = start_with_events().await;
    let sub = server.puller("orders", json!({})).await;
    server.publish_many("orders", 1).await;
    park(&sub, 1).await;
    outlive_retention(&server).await;
    server.tamper("UPDATE held_messages SET body = 'garbled'").await;
    server.publish("orders", json!({"data": 1})).await;
    sub.act("/dead-letters/replay").await;
    assert_eq!(positions(&sub.pull(10).await), [1]);
    assert_eq!(server.loss_events(&sub, 1).await, json!([["retention", 1, 0, 0]]));
}
