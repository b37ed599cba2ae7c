//! Waiting costs the database nothing, and a publish ends the wait.

use futures_util::future::{join_all, select_all};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::kit::*;

const POLLS: usize = 5000;

async fn metric(server: &Server, name: &str) -> usize {
    let text = server.visitor().with_token(ADMIN_KEY).get("/metrics").await.text();
    let line = text.lines().find_map(|line| line.strip_prefix(&format!("belfry_{name} ")));
    line.unwrap_or_else(|| panic!("no {name} in {text}")).parse().unwrap()
}

async fn queries(server: &Server) -> usize {
    metric(server, "database_queries_total").await
}

/// Opens the polls, and checks that no query is made for them while they wait.
async fn wait_quietly(server: &Server, target: impl Fn(usize) -> String, body: &str) -> Vec<TcpStream> {
    let files = rlimit::increase_nofile_limit(u64::MAX).unwrap();
    assert!(files > 3 * POLLS as u64, "this test needs a higher limit on open files than {files}");
    let at_start = queries(server).await;
    let mut polls = Vec::new();
    for number in 0..POLLS {
        let request = format!(
            "{} HTTP/1.1\r\nHost: belfry\r\nAuthorization: Bearer {ADMIN_KEY}\r\nConnection: close\r\n\
             Content-Length: {}\r\n\r\n{body}",
            target(number),
            body.len()
        );
        let mut poll = TcpStream::connect(server.address).await.unwrap();
        poll.write_all(request.as_bytes()).await.unwrap();
        polls.push(poll);
        // On PostgreSQL each new poll makes a query, and thousands at once would only test the machine's
        // speed.
        if on_postgres() && number % 100 == 99 {
            server.get("/subscriptions").await.expect(200);
        }
    }
    eventually("every poll to arrive", async || metric(server, "connections").await > POLLS).await;
    if on_postgres() {
        // On PostgreSQL a new poll checks for changes by other nodes, and the node sends heartbeats.
        eventually("the queries to die down", async || {
            let before = queries(server).await;
            pause(2.0).await;
            queries(server).await - before < POLLS / 100
        })
        .await;
    } else {
        pause(2.0).await;
        assert_eq!(queries(server).await, at_start);
    }
    assert!(metric(server, "connections").await > POLLS, "the polls did not wait");
    let before = queries(server).await;
    server.publish("room", json!({"data": "wake up"})).await;
    assert!(queries(server).await > before, "the counter misses queries");
    polls
}

async fn reply(mut poll: TcpStream) -> String {
    let mut text = String::new();
    poll.read_to_string(&mut text).await.unwrap();
    text
}

#[tokio::test]
async fn five_thousand_dsps_polls_wait_without_a_query_and_all_wake() {
    let server = Server::builder().unset("cached_subscriptions").set("dsps_max_timeout", 400).start().await;
    let client = server.visitor().with_token(ADMIN_KEY);
    let subscriber = |number: usize| format!("/channel/room/subscription/polling/reader-{}", number % 50);
    for number in 0..50 {
        client.call("PUT", &subscriber(number)).await.expect(200);
        // The first poll postpones the idle expiry, which is a write.
        client.get(&subscriber(number)).await.expect(200);
    }
    let polls = wait_quietly(&server, |number| format!("GET {}?timeout=400s", subscriber(number)), "").await;
    for text in within("every poll to wake", join_all(polls.into_iter().map(reply))).await {
        assert!(text.contains(r#""content":"wake up""#), "{text}");
    }
}

#[tokio::test]
async fn five_thousand_pulls_wait_without_a_query_and_one_wakes() {
    let server = Server::start().await;
    let sub = server.puller("room", json!({})).await;
    sub.pull(1).await;
    let polls =
        wait_quietly(&server, |_| format!("POST /api/v1{}", sub.path("/pull")), r#"{"wait":30}"#).await;
    let (text, ..) =
        within("a pull to wake", select_all(polls.into_iter().map(|poll| Box::pin(reply(poll))))).await;
    assert!(text.contains(r#""data":"wake up""#), "{text}");
}
