//! WebSockets and server-sent events.

use futures_util::StreamExt;

use super::*;

async fn tab(server: &Server) -> Sub {
    server.subscribe("orders", json!({"transport": "websocket", "name": "tab"})).await
}

/// Reads an event stream until it has given `count` events, as (id, data).
async fn events(stream: &mut reqwest::Response, count: usize) -> Vec<(String, Value)> {
    let (mut pending, mut events) = (String::new(), Vec::new());
    while events.len() < count {
        pending += std::str::from_utf8(&stream.chunk().await.unwrap().expect("more events")).unwrap();
        while let Some((event, rest)) = pending.clone().split_once("\n\n") {
            let field = |name| Vec::from_iter(event.lines().filter_map(|line| line.strip_prefix(name)));
            if !field("data:").is_empty() {
                let data = serde_json::from_str(&field("data:").join("\n")).unwrap();
                events.push((field("id:").concat().trim().into(), data));
            }
            pending = rest.into();
        }
    }
    events
}

#[tokio::test]
async fn the_backlog_runs_into_live_messages_without_a_gap() {
    let server = Server::builder().set("tail_bytes", 20_000).start().await;
    let sub = tab(&server).await;
    assert_eq!(sub.field("state"), "active");
    server.publish_many("orders", 1000).await;
    let publish = async {
        for _ in 0..50 {
            server.publish_many("orders", 10).await;
        }
    };
    let (frames, ()) = tokio::join!(async { sub.socket("").await.take(1500).await }, publish);
    assert_eq!(positions(&frames), upto(1500));
}

#[tokio::test]
async fn a_new_connection_resumes_after_the_last_ack_or_where_it_says() {
    let mut server = Server::start().await;
    let sub = tab(&server).await;
    server.publish_many("orders", 5).await;
    let mut socket = sub.socket("").await;
    socket.take(5).await;
    socket.send(json!({"ack": 2})).await;
    socket.send(json!({"ack": 0})).await;
    eventually("the ack to count", async || sub.show().await["backlog"] == 2).await;
    drop(socket);
    server.restart().await;

    assert_eq!(sub.socket("").await.next().await["position"], 3);
    assert_eq!(sub.socket("?after=0").await.next().await["position"], 1);
    assert_eq!(sub.socket("?after=3").await.next().await["position"], 4);
}

#[tokio::test]
async fn several_sockets_each_get_every_frame() {
    let server = Server::start().await;
    let sub = tab(&server).await;
    let (mut first, mut second) = (sub.socket("").await, sub.socket("").await);
    server.publish_many("orders", 300).await;
    assert_eq!(positions(&first.take(300).await), upto(300));
    first.send(json!({"ack": 299})).await;
    sub.drained().await;
    assert_eq!(positions(&second.take(300).await), upto(300));
}

#[tokio::test]
async fn an_ack_of_what_was_never_published_skips_nothing() {
    let server = Server::start().await;
    let sub = tab(&server).await;
    let mut socket = sub.socket("").await;
    socket.send(json!({"ack": 1000})).await;
    socket.until_closed().await;
    server.publish("orders", json!({"data": 0})).await;
    assert_eq!(sub.socket("").await.next().await["position"], 0);
}

#[tokio::test]
async fn deletion_and_expiry_close_a_socket_with_4410() {
    let server = Server::start().await;
    for end in ["delete", "expire", "delete the topic"] {
        let sub = tab(&server).await;
        let mut socket = sub.socket("").await;
        match end {
            "delete" => drop(sub.delete("").await.expect(204)),
            "expire" => expire(&sub).await,
            _ => drop(server.delete("/topics/orders").await.expect(204)),
        }
        assert_eq!(socket.until_closed().await.1, 4410, "{end}");
        let refusal = if end == "expire" { 410 } else { 404 };
        assert_eq!(server.try_socket(&sub.path("/socket")).await.err(), Some(refusal));
    }
}

#[tokio::test]
async fn rotation_replaces_the_token_at_once_also_on_an_open_socket() {
    let server = Server::start().await;
    let sub = tab(&server).await;
    let (browser, path) = (server.without_token(), |token: &str| sub.path(&format!("/socket?token={token}")));
    let mut socket = browser.socket(&path(sub.field("token"))).await;
    let rotated = sub.act("/rotate-secrets").await;
    server.publish("orders", json!({"data": 0})).await;

    assert_eq!(socket.until_closed().await.0.len(), 0);
    assert_eq!(browser.try_socket(&path(sub.field("token"))).await.err(), Some(401));
    assert_eq!(browser.socket(&path(rotated["token"].as_str().unwrap())).await.next().await["position"], 0);
}

#[tokio::test]
async fn an_admin_follows_a_topic_from_now_or_after_a_position() {
    let server = Server::start().await;
    server.publish_many("orders", 3).await;
    let mut live = server.socket("/topics/orders/socket").await;
    let mut stream = server.get("/topics/orders/events?after=1").stream().await;
    server.publish("orders", json!({"data": 3})).await;
    assert_eq!(live.next().await["position"], 3);
    assert_eq!(Vec::from_iter(events(&mut stream, 2).await.into_iter().map(|(id, _)| id)), ["2", "3"]);
    assert_eq!(server.list("/subscriptions").await.len(), 0);
}

#[tokio::test]
async fn server_sent_events_resume_from_the_last_event_id() {
    let server = Server::start().await;
    let sub = tab(&server).await;
    server.publish_many("orders", 2).await;
    let open = || server.without_token().get(&sub.path(&format!("/events?token={}", sub.field("token"))));
    let mut stream = open().stream().await;
    assert!(stream.headers()["content-type"].to_str().unwrap().starts_with("text/event-stream"));
    let seen = events(&mut stream, 2).await;

    server
        .call("POST", "/topics/orders/messages")
        .body("{\"data\":{\r\n\n\"lines\": 3\r}}")
        .await
        .expect(201);
    let mut stream = open().header("last-event-id", &seen[1].0).stream().await;
    let (_, envelope) = events(&mut stream, 1).await.remove(0);
    assert_eq!((&envelope["position"], &envelope["data"]), (&json!(2), &json!({"lines": 3})));
}

#[tokio::test]
async fn quiet_connections_are_pinged() {
    let server = Server::builder().set("ping_interval", 0.5).start().await;
    let sub = tab(&server).await;
    let started = Instant::now();
    assert!(within("a ping", sub.socket("").await.0.next()).await.unwrap().unwrap().is_ping());
    assert!(started.elapsed().as_secs() < 30, "sooner than by default");

    let mut stream = sub.get("/events").stream().await;
    for _ in 0..3 {
        assert!(stream.chunk().await.unwrap().is_some());
    }
}

#[tokio::test]
async fn a_socket_that_does_not_read_holds_nothing_up_and_misses_nothing() {
    let server = Server::builder().set("tail_bytes", 1 << 20).set("ping_interval", 600).start().await;
    let sub = tab(&server).await;
    let (mut stalled, mut eager) = (sub.socket("").await, sub.socket("").await);
    let has_position = |frame: String, n: usize| frame[..200].contains(&format!("\"position\":{n},"));
    // Far more than the kernel buffers.
    for n in 0..100 {
        let raw = server.call("POST", "/topics/orders/messages/raw").header("content-type", "text/plain");
        raw.body(vec![b'x'; 200_000]).await.expect(201);
        assert!(has_position(eager.read().await.unwrap(), n));
    }
    for n in 0..100 {
        assert!(has_position(stalled.read().await.unwrap(), n));
    }
}
