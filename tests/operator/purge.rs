//! Removing what has grown old.

use super::*;

#[tokio::test]
async fn old_dead_letters_are_purged_in_batches_and_those_that_wait_for_replay_later() {
    let mut server = Server::start().await;
    server.stop().await;
    let days_ago = |days: i64| chrono::Utc::now().timestamp_micros() - days * 86_400_000_000;
    for (id, days, replaying) in [(1, 13, false), (2, 15, false), (3, 15, true), (4, 29, true)] {
        let insert = format!(
            "INSERT INTO dead_letters
             WITH RECURSIVE series(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM series WHERE n < 2499)
             SELECT '{id:032}', n, n, '', 'parked', '', 1, {replaying}, {} + n FROM series",
            days_ago(days)
        );
        execute(&server, &insert).await;
    }
    server.start_again().await;
    eventually("the purge", async || server.logs().contains("not replayed in time")).await;
    assert_eq!(rows(&server, "dead_letters").await, 5000);
    let kept = format!("dead_letters WHERE subscription_id IN ('{:032}', '{:032}')", 1, 3);
    assert_eq!(rows(&server, &kept).await, 5000);
}

/// Makes all that has happened so far two days old.
async fn let_two_days_pass(server: &mut Server) {
    server.stop().await;
    for (table, column) in
        [("subscriptions", "updated_at"), ("attempts", "created_at"), ("notices", "created_at")]
    {
        execute(server, &format!("UPDATE {table} SET {column} = {column} - 172800000000")).await;
    }
    server.start_again().await;
}

#[tokio::test]
async fn old_pending_and_cancelled_subscriptions_go_only_if_asked_and_opt_outs_and_links_stay() {
    let sink = SmtpSink::start().await;
    let mut server = Server::builder().smtp(&sink).start().await;
    let (left, active) = ("left@example.org", "active@example.org");
    let cancelled = server.subscribe("news", email(left, true)).await;
    server.subscribe("news", email(active, true)).await;
    server.publish("news", json!({"data": "Hello"})).await;
    let link = sink.wait(left, 1).await[0].unsubscribe_link();
    server.visitor().call("POST", &link).await.expect(200);
    let pending = server.subscribe("news", email("pending@example.org", false)).await;
    let asked_again = server.subscribe("news", email("asked@example.org", false)).await;
    let moving = server.subscribe("news", email("old@example.org", true)).await;
    moving.patch(json!({"endpoint": "new@example.org"})).await.expect(200);
    eventually("the requests to be sent", async || rows(&server, "notices").await == 0).await;
    let_two_days_pass(&mut server).await;
    asked_again.act("/request-confirmation").await;
    server.subscribe("news", email("fresh@example.org", false)).await;
    assert_eq!(server.list("/subscriptions").await.len(), 6);

    server.set("pending_retention", 86_400);
    server.restart().await;
    eventually("the pending one to go", async || pending.get("").await.status == 404).await;
    assert_eq!(cancelled.state().await, "cancelled");
    server.set("cancelled_retention", 86_400);
    server.restart().await;
    eventually("the cancelled one to go", async || cancelled.get("").await.status == 404).await;
    let kept = column(&server.list("/subscriptions").await, "/endpoint");
    assert_eq!(kept, json!([active, "asked@example.org", "new@example.org", "fresh@example.org"]));

    assert_eq!(server.visitor().call("POST", &link).await.expect(200)["state"], "cancelled");
    assert_eq!(server.subscribe("news", email(left, true)).await.state().await, "cancelled");
}
