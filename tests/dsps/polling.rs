use super::*;

fn ack(client: &Client, page: &Value) -> Call {
    client.delete(&format!("{SUBSCRIBER}/message?ackHandle={}", page["ackHandle"].as_str().unwrap()))
}

#[tokio::test]
async fn a_poll_repeats_its_messages_until_they_are_acknowledged() {
    let mut server = Server::start().await;
    let client = root(&server);
    publish(&client, "before").await;
    let names = json!({"channelID": "room-1", "subscriberID": "reader"});
    assert_eq!(client.call("PUT", SUBSCRIBER).await.expect(200), names);
    let empty = client.get(&format!("{SUBSCRIBER}?timeout=1.5ms&_=1")).await;
    assert_eq!(empty.expect(200), json!({"channelID": "room-1", "messages": [], "moreMessages": false}));
    assert_eq!(
        (empty.header("pragma"), empty.header("content-type")),
        (Some("no-cache"), Some("application/json"))
    );

    for body in [r#"{"z":1.10,"a":null}"#, r#""a repeat""#] {
        let call = client.call("PUT", "/channel/room-1/message/a").body(body);
        let reply = call.header("content-type", "application/x-www-form-urlencoded").await;
        assert_eq!(reply.expect(200), json!({"channelID": "room-1", "messageID": "a"}));
    }
    client.put("/channel/room-1/message/b", Value::Null).await.expect(200);
    publish(&client, "c").await;
    client.call("PUT", SUBSCRIBER).await.expect(200);
    let first = client.get(&format!("{SUBSCRIBER}?max=1")).await;
    assert!(first.text().contains(r#""content":{"z":1.10,"a":null}"#), "{}", first.text());
    let second = client.get(&format!("{SUBSCRIBER}?max=2")).await.expect(200);
    assert_eq!((ids(&second), &second["moreMessages"]), (json!(["a", "b"]), &json!(true)));

    for page in [&second, &second, &first.json()] {
        ack(&client, page).await.expect(204);
    }
    server.crash_and_restart().await;
    publish(&client, "a").await;
    let rest = client.get(&format!("{SUBSCRIBER}?max=1")).await.expect(200);
    assert_eq!((ids(&rest), &rest["moreMessages"]), (json!(["c"]), &json!(false)));

    for _ in 0..2 {
        assert_eq!(client.delete(SUBSCRIBER).await.expect(200), names);
    }
    client.delete("/channel/unknown/subscription/polling/reader").await.expect(200);
    for call in [client.get(SUBSCRIBER), ack(&client, &rest)] {
        assert_eq!(call.await.expect(404)["code"], "dsps.storage.subscription-not-found");
    }
    client.call("PUT", SUBSCRIBER).await.expect(200);
    assert_eq!(ack(&client, &rest).await.expect(400)["code"], "dsps.storage.ack-handle-malformed");
}

#[tokio::test]
async fn bad_requests_name_their_fault_and_change_nothing() {
    let server = Server::start().await;
    let client = root(&server);
    client.call("PUT", SUBSCRIBER).await.expect(200);
    publish(&client, "kept").await;
    for (method, path, error) in [
        ("PUT", "/channel/Room/message/B".into(), r#"Invalid "channelID" parameter"#),
        ("PUT", "/channel/%FF/message/a".into(), r#"Invalid "channelID" parameter"#),
        ("PUT", "/channel/room-1/message/-a".into(), r#"Invalid "messageID" parameter"#),
        ("PUT", format!("{SUBSCRIBER}{}", "r".repeat(58)), r#"Invalid "subscriberID" parameter"#),
        ("PUT", "/channel/room-1/message/a".into(), "Request body is not JSON"),
        ("GET", format!("{SUBSCRIBER}?timeout=5"), r#"Invalid "timeout" parameter"#),
        ("GET", format!("{SUBSCRIBER}?max=0"), r#"Invalid "max" parameter"#),
        ("DELETE", format!("{SUBSCRIBER}/message"), r#"Missing "ackHandle" parameter"#),
    ] {
        assert_eq!(client.call(method, &path).await.expect(400), json!({"error": error}), "{path}");
    }
    let garbled = ack(&client, &json!({"ackHandle": "AAAA"})).await;
    assert_eq!(garbled.expect(400)["code"], "dsps.storage.ack-handle-malformed");
    client.call("POST", SUBSCRIBER).await.expect(405);
    assert_eq!(ids(&client.get(SUBSCRIBER).await.expect(200)), json!(["kept"]));
}

#[tokio::test]
async fn a_waiting_poll_ends_at_a_publish_a_shutdown_or_the_longest_timeout() {
    let mut server = Server::builder().set("dsps_max_timeout", 3600).start().await;
    let client = root(&server);
    client.call("PUT", SUBSCRIBER).await.expect(200);
    let poll = || client.get(&format!("{SUBSCRIBER}?timeout=1h")).into_future();
    let (page, ()) = tokio::join!(poll(), async {
        pause(0.3).await;
        publish(&client, "a").await;
    });
    ack(&client, &page.expect(200)).await.expect(204);

    let (page, ()) = tokio::join!(poll(), async {
        pause(1.0).await;
        server.stop().await;
    });
    assert_eq!(ids(&page.expect(200)), json!([]));

    server.set("dsps_max_timeout", 0.1);
    server.start_again().await;
    assert_eq!(ids(&poll().await.expect(200)), json!([]));
}

#[tokio::test]
async fn a_subscriber_expires_only_when_it_is_not_used() {
    let server = with_rules(json!([{"pattern": "room-.*", "expire": 2}, {"pattern": ".*"}])).await;
    let client = root(&server);
    let lasting = "/channel/lobby/subscription/polling/reader";
    client.call("PUT", lasting).await.expect(200);
    client.call("PUT", SUBSCRIBER).await.expect(200);
    client.get(&format!("{SUBSCRIBER}?timeout=3s")).await.expect(200);
    client.get(SUBSCRIBER).await.expect(200);
    eventually("expiry", async || server.list("/subscriptions?state=expired").await.len() == 1).await;
    assert_eq!(client.get(SUBSCRIBER).await.expect(404)["code"], "dsps.storage.subscription-not-found");
    client.get(lasting).await.expect(200);
    client.call("PUT", SUBSCRIBER).await.expect(200);
    client.get(SUBSCRIBER).await.expect(200);
}
