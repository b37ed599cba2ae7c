use super::*;

#[tokio::test]
async fn listen_confirms_decrypts_prints_and_deletes_its_subscription() {
    let server = Server::start().await;
    for (transport, label) in
        [("webhook", "[webhook, verified, decrypted]"), ("websocket", "[websocket, decrypted]")]
    {
        let mut listener =
            start(&server, &["listen", "news", "--encrypted", "--transport", transport, "-t", "a.*"], b"");
        listener.says("Listening to news").await;
        server.publish("news", json!({"type": "b.one", "data": "filtered out"})).await;
        server.publish("news", json!({"type": "a.one", "subject": "Hi", "data": "red\u{1b}[31m"})).await;
        listener.says("Hi: red\\u{1b}[31m").await;
        listener.interrupt();
        let printed = listener.end().await.ok();
        assert!(printed.contains(label) && printed.lines().count() == 1, "{printed}");
        assert_eq!(server.list("/subscriptions").await, [] as [Value; 0]);
    }
}

#[tokio::test]
async fn listen_refuses_what_is_not_signed() {
    let server = Server::start().await;
    let mut listener = start(&server, &["listen", "news", "-n", "1", "--json"], b"");
    listener.says("Listening to news").await;
    let endpoint = server.list("/subscriptions").await[0]["endpoint"].as_str().unwrap().to_owned();
    server.visitor().post(&endpoint, json!({"data": "unsigned"})).await.expect(401);
    server.publish("news", json!({"data": "signed"})).await;
    assert_eq!(listener.end().await.json()["data"], "signed");
}

#[tokio::test]
async fn listen_points_to_websocket_where_loopback_is_forbidden() {
    let server = Server::builder().unset("allow_networks").start().await;
    belfry(&server, "listen news").await.fails(2, "--transport websocket");
}

#[tokio::test]
async fn tail_starts_where_it_is_told_and_misses_nothing_over_a_restart() {
    let mut server = Server::start().await;
    let shown = |out: String| {
        positions(&out.lines().map(|line| serde_json::from_str(line).unwrap()).collect::<Vec<_>>())
    };
    server.publish_many("news", 3).await;
    assert_eq!(shown(belfry(&server, "tail news --all -n 3 --json").await.ok()), [0, 1, 2]);
    assert_eq!(shown(belfry(&server, "tail news --after 1 -n 1 --json").await.ok()), [2]);

    server.topic("empty", json!({})).await;
    let mut tails = ["news", "empty"].map(|topic| start(&server, &["tail", topic, "-n", "1"], b""));
    for tail in &mut tails {
        tail.says("Following").await;
    }
    server.restart().await;
    for topic in ["news", "empty"] {
        server.publish(topic, json!({"data": "meanwhile"})).await;
    }
    for tail in tails {
        assert!(tail.end().await.ok().ends_with("meanwhile\n"));
    }
}
