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
