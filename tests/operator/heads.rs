//! On SQLite, a commit for many topics leaves their heads to be saved later. No position is given out twice.

use futures_util::future::join_all;

use super::*;

const TOPICS: usize = 48;
const LATE: &str =
    r#"log_heads WHERE head <= (SELECT max("position") FROM messages WHERE topic_id = log_heads.topic_id)"#;

/// Publishes to all topics at once, and checks that each message gets this position.
async fn publish_to_all(server: &Server, position: usize) {
    let publish = async |n| server.publish(&format!("t{n}"), json!({"data": position})).await;
    let published = join_all((0..TOPICS).map(publish)).await;
    assert_eq!(positions(&published), [position as u64; TOPICS]);
}

/// Returns the next position.
async fn publish_until_heads_are_late(server: &Server, mut position: usize) -> usize {
    eventually("a commit for many topics", async || {
        publish_to_all(server, position).await;
        position += 1;
        rows(server, LATE).await > 0
    })
    .await;
    position
}

async fn start() -> Server {
    let server = Server::builder().sqlite().start().await;
    join_all((0..TOPICS).map(async |n| server.topic(&format!("t{n}"), json!({})).await)).await;
    server
}

#[tokio::test]
async fn late_heads_are_found_after_a_crash_and_in_a_backup() {
    let mut server = start().await;
    let next = publish_until_heads_are_late(&server, 0).await;
    server.kill().await;
    // In case they were saved just before the crash.
    execute(&server, "UPDATE log_heads SET head = 0").await;
    server.back_up().await;
    server.start_again().await;
    assert_eq!(server.list("/topics/t0/messages").await.len(), next);
    publish_to_all(&server, next).await;
    server.restore().await;
    assert_eq!(server.list("/topics/t0/messages").await.len(), next);
    publish_to_all(&server, next).await;
}

#[tokio::test]
async fn late_heads_are_saved_when_idle_before_any_other_write_and_at_a_stop() {
    let mut server = start().await;
    let next = publish_until_heads_are_late(&server, 0).await;
    eventually("the heads to be saved", async || rows(&server, LATE).await == 0).await;

    let next = publish_until_heads_are_late(&server, next).await;
    server.topic("other", json!({})).await;
    assert_eq!(rows(&server, LATE).await, 0);

    let next = publish_until_heads_are_late(&server, next).await;
    server.tamper("DELETE FROM messages").await;
    publish_to_all(&server, next).await;
}

#[tokio::test]
async fn a_commit_for_many_topics_still_checks_each_head() {
    let server = start().await;
    let of = |name: &str| format!("WHERE topic_id = (SELECT id FROM topics WHERE name = '{name}')");
    execute(&server, &format!("UPDATE log_heads SET abandoned = TRUE {}", of("t40"))).await;
    for round in 0..5 {
        execute(&server, &format!("UPDATE log_heads SET head = {} {}", 100 * round, of("t20"))).await;
        let publish = async |n| server.post(&format!("/topics/t{n}/messages"), json!({"data": 0})).await;
        for (n, reply) in join_all((0..TOPICS).map(publish)).await.into_iter().enumerate() {
            match n {
                40 => drop(reply.expect(404)),
                20 => assert_eq!(reply.expect(201)["position"], 100 * round),
                _ => assert_eq!(reply.expect(201)["position"], round),
            }
        }
    }
}
