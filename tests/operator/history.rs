//! `history_retention`

use super::*;

const DAY: i64 = 86_400;
const RECENT: &str = "progress_blocks WHERE length(recent) > 0";

async fn states(server: &Server, message: &Value) -> Value {
    let path = format!("/topics/orders/messages/{}/deliveries", message["id"].as_str().unwrap());
    column(&server.list(&path).await, "/state")
}

async fn has_history(server: &Server) -> bool {
    let mut count = 0;
    for table in ["attempts", "settlements", "deliveries", "dead_letters", "held_messages", RECENT] {
        count += rows(server, table).await;
    }
    count > 0
}

/// Stops the server, and makes its history older.
async fn age(server: &mut Server, days: i64) {
    server.stop().await;
    for (table, column) in [
        ("attempts", "created_at"),
        ("settlements", "closed_at"),
        ("dead_letters", "created_at"),
        ("held_messages", "held_until"),
    ] {
        execute(server, &format!("UPDATE {table} SET {column} = {column} - {}", days * DAY * 1_000_000))
            .await;
    }
}

#[tokio::test]
async fn purged_history_is_unknown_and_stays_so_under_a_longer_setting() {
    let (good, bad) = (Receiver::start().await, Receiver::answering(|_| Answer::status(500)).await);
    let mut server = Server::start().await;
    server.webhook("orders", &good, json!({})).await;
    server.webhook("orders", &bad, json!({"retry_delays": []})).await;
    server.puller("orders", json!({"name": "choosy", "filter": {"types": ["other"]}})).await;
    server.puller("orders", json!({"name": "idle"})).await;
    let message = server.publish("orders", json!({"data": 1})).await;
    server.puller("orders", json!({"name": "late"})).await;
    // Enough for a row of the delivery log.
    server.webhook("busy", &good, json!({})).await;
    server.publish_many("busy", 200).await;
    eventually("a full row", async || rows(&server, "deliveries").await > 0).await;
    let settled = json!(["delivered", "dead", "filtered", "waiting", "skipped"]);
    eventually("it to be settled", async || states(&server, &message).await == settled).await;

    server.set("history_retention", 1);
    server.restart().await;
    eventually("the purge", async || !has_history(&server).await).await;
    let purged = json!(["unknown", "unknown", "filtered", "waiting", "skipped"]);
    assert_eq!(states(&server, &message).await, purged);
    server.set("history_retention", 365 * DAY);
    server.restart().await;
    assert_eq!(states(&server, &message).await, purged);
    let fresh = server.publish("orders", json!({"data": 2})).await;
    eventually("a new delivery", async || states(&server, &fresh).await[0] == "delivered").await;
}

#[tokio::test]
async fn a_longer_setting_keeps_dead_letters_that_exist_and_their_messages() {
    let (mut server, hook) = (Server::start().await, Receiver::answering(|_| Answer::status(500)).await);
    let sub = server.webhook("orders", &hook, json!({"retry_delays": []})).await;
    server.publish("orders", json!({"data": "too old"})).await;
    sub.wait_list("/dead-letters", 1).await;
    age(&mut server, 12).await;
    server.start_again().await;
    server.publish("orders", json!({"data": "kept"})).await;
    sub.wait_list("/dead-letters", 2).await;
    age(&mut server, 20).await;
    server.set("history_retention", 30 * DAY);
    server.start_again().await;

    eventually("the purge", async || rows(&server, "held_messages WHERE position = 0").await == 0).await;
    assert_eq!(positions(&sub.get("/dead-letters").await.items()), [1]);
    assert_eq!(positions(&sub.get("/attempts").await.items()), [1]);
    assert_eq!(rows(&server, "held_messages").await, 1);
}

#[tokio::test]
async fn what_the_first_release_purged_is_unknown_under_any_setting() {
    let (mut server, hook) = (Server::start().await, Receiver::start().await);
    server.topic("orders", json!({"retention": 365 * DAY})).await;
    let sub = server.webhook("orders", &hook, json!({})).await;
    server.publish("orders", json!({"data": 1})).await;
    sub.drained().await;
    server.stop().await;
    // That release deleted the rows, and left no mark.
    execute(&server, "UPDATE progress_blocks SET recent = substr(recent, 1, 0), recent_at = NULL").await;
    execute(&server, &format!("UPDATE messages SET published_at = published_at - {}", 15 * DAY * 1_000_000))
        .await;
    server.set("history_retention", 30 * DAY);
    server.start_again().await;
    let message = server.list("/topics/orders/messages").await.remove(0);
    assert_eq!(states(&server, &message).await, json!(["unknown"]));
    eventually("the mark", async || rows(&server, "records WHERE space = 'history'").await == 1).await;
    assert_eq!(states(&server, &message).await, json!(["unknown"]));
}

#[tokio::test]
async fn an_ack_does_not_vouch_for_a_message_whose_own_outcome_was_purged() {
    let mut server = Server::start().await;
    let sub = server.subscribe("orders", json!({"transport": "websocket", "name": "tab"})).await;
    let message = server.publish("orders", json!({"data": 0})).await;
    let mut socket = sub.socket("").await;
    socket.next().await;
    socket.send(json!({"ack": 0})).await;
    eventually("the ack", async || states(&server, &message).await == json!(["delivered"])).await;
    drop(socket);
    server.stop().await;
    // The message had expired before the ack covered it, and only that row is old enough to go.
    let earlier = "INSERT INTO settlements SELECT subscription_id, 1, 'expired', first, last, ranges, 1 FROM settlements";
    execute(&server, earlier).await;
    execute(&server, &format!("UPDATE messages SET published_at = published_at - {}", 2 * DAY * 1_000_000))
        .await;
    server.set("history_retention", DAY);
    server.start_again().await;
    eventually("the purge", async || rows(&server, "settlements").await == 1).await;
    let message = server.list("/topics/orders/messages").await.remove(0);
    assert_eq!(states(&server, &message).await, json!(["unknown"]));
}
