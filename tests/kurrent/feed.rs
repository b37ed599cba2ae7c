use super::*;

async fn started(settings: Value, events: u64) -> (Server, Kurrent) {
    let server = Server::start().await;
    let kurrent = Kurrent::root(&server);
    kurrent.create(GROUP, settings).await;
    kurrent.fill(events).await;
    (server, kurrent)
}

#[tokio::test]
async fn the_feed_lists_the_latest_first_and_links_to_its_acks() {
    let (mut server, kurrent) = started(json!({"messageTimeoutMilliseconds": 600_000}), 3).await;
    for (rest, accept, status) in
        [("", "application/json", 406), ("/0", "*/*", 400), ("/101", "*/*", 400), ("/x", "*/*", 400)]
    {
        kurrent.get(&format!("{GROUP}{rest}"), accept).await.expect(status);
    }
    kurrent.call("HEAD", GROUP).await.expect(405);

    let old_name = "application/vnd.eventstore.competingatom+json";
    let reply = kurrent.get(&format!("{GROUP}/2"), old_name).await;
    assert!(reply.header("content-type").unwrap().starts_with(old_name));
    let (feed, base) = (reply.expect(200), server.url());
    let link = |relation: &str, path: String| json!({"uri": format!("{base}{path}"), "relation": relation, "type": null});
    assert_eq!(
        feed["links"],
        json!([
            link("ackAll", format!("{GROUP}/ack?ids={},{}", id(0), id(1))),
            link("nackAll", format!("{GROUP}/nack?ids={},{}", id(0), id(1))),
            link("previous", format!("{GROUP}/2")),
            link("self", GROUP.into()),
        ])
    );
    assert_eq!(
        feed["entries"][0],
        json!({
            "title": "1@orders", "id": format!("{base}/streams/orders/1"), "updated": feed["updated"],
            "author": {"name": "Kurrent"}, "summary": "Placed", "retryCount": 0, "content": null,
            "links": [
                link("edit", "/streams/orders/1".into()),
                link("alternate", "/streams/orders/1".into()),
                link("ack", format!("{GROUP}/ack/{}", id(1))),
                link("nack", format!("{GROUP}/nack/{}", id(1))),
            ],
        })
    );

    // One bad id refuses the batch, and an id that is not leased does nothing.
    for rest in [format!("/ack?ids={},seven", id(0)), "/ack".into(), "/nack/seven".into()] {
        kurrent.post(&rest).await.expect(400);
    }
    kurrent.post(&format!("/ack/{}", id(2))).await.expect(202);
    kurrent.call("POST", &format!("/subscriptions/no/such/ack/{}", id(0))).await.expect(202);
    server.crash_and_restart().await;
    assert_eq!(kurrent.info().await["outstandingMessagesCount"], 2);
    kurrent.call("POST", feed["links"][0]["uri"].as_str().unwrap()).await.expect(202);
    assert_eq!(kurrent.info().await["outstandingMessagesCount"], 0);
    assert_eq!(kurrent.take().await, json!([2]));

    let empty = kurrent.get(GROUP, FEED_JSON).await.expect(200);
    assert_eq!(empty["updated"], "0001-01-01T00:00:00Z");
    assert_eq!(column(empty["links"].as_array().unwrap(), "/relation"), json!(["previous", "self"]));
}

#[tokio::test]
async fn each_embed_level_shows_its_part_in_json_and_xml() {
    let server = Server::start().await;
    let kurrent = Kurrent::root(&server);
    let events = format!(
        r#"[{{"eventId":"{}","eventType":"A<B","data":{{"z":1.10,"a":["<"]}},"metadata":{{"by":"me"}}}},
            {{"eventId":"{}","eventType":"Note","data":"plain"}}]"#,
        id(0),
        id(1)
    );
    kurrent.append("orders", events).await.expect(201);
    let group = async |name: &str, embed: &str| {
        kurrent.create(&format!("/subscriptions/orders/{name}"), json!({})).await;
        format!("/subscriptions/orders/{name}/2?embed={embed}")
    };
    let (body, pretty) = (r#"{"z":1.10,"a":["<"]}"#, "{\n  \"z\": 1.10,\n  \"a\": [\n    \"<\"\n  ]\n}");
    for (embed, member, expected) in [
        ("unknown", "/eventId", json!([null, null])),
        ("Content", "/content/metadata", json!([{"by": "me"}, null])),
        ("RICH", "/isJson", json!([true, false])),
        ("rich", "/data", json!([null, null])),
        ("body", "/data", json!([body, null])),
        ("Body", "/metaData", json!([r#"{"by":"me"}"#, null])),
        ("BODY", "/isMetaData", json!([true, false])),
        ("pretty", "/data", json!([pretty, null])),
        ("PrettyBody", "/metaData", json!(["{\n  \"by\": \"me\"\n}", null])),
        ("TryHarder", "/data", json!([pretty, "plain"])),
    ] {
        assert_eq!(column(&kurrent.read(&group(embed, embed).await).await, member), expected, "{embed}");
    }

    let reply = kurrent.call("GET", &group("xml", "content").await).await;
    assert!(reply.header("content-type").unwrap().contains("competingatom+xml"));
    for part in [
        r#"<feed xmlns="http://www.w3.org/2005/Atom"><title>Messages for 'orders/xml'</title>"#,
        "<summary>A&lt;B</summary><retryCount>0</retryCount>",
        &format!(r#"<link href="{}/subscriptions/orders/xml/ack/{}" rel="ack"/>"#, server.url(), id(0)),
        "<data><z>1.10</z><a>&lt;</a></data><metadata><by>me</by></metadata></content></entry></feed>",
    ] {
        assert!(reply.text().contains(part), "no {part} in {}", reply.text());
    }
    assert!(!kurrent.call("GET", &group("richxml", "body").await).await.text().contains("1.10"));
}

#[tokio::test]
async fn nacks_retry_park_or_skip_and_parked_events_come_back() {
    let (_server, kurrent) =
        started(json!({"maxRetryCount": 1, "messageTimeoutMilliseconds": 600_000}), 5).await;
    let view = "/subscriptions/viewparkedmessages/orders/workers";
    kurrent.get(&format!("{view}/head/backward/9"), "application/json").await.expect(404);
    assert_eq!(kurrent.take().await, json!([0, 1, 2, 3, 4]));
    for rest in [
        format!("/nack/{}?action=unknown", id(0)),
        format!("/nack?ids={},{}&action=PARK", id(1), id(2)),
        format!("/nack?ids={}?action=Skip", id(3)),
        format!("/nack/{}?action=skip", id(4)),
    ] {
        kurrent.post(&rest).await.expect(202);
    }
    let again = kurrent.read(&format!("{GROUP}/9")).await;
    assert_eq!((column(&again, "/title"), column(&again, "/retryCount")), (json!(["0@orders"]), json!([1])));
    kurrent.post(&format!("/nack/{}?action=Retry", id(0))).await.expect(202);
    assert_eq!(kurrent.take().await, json!([]));

    let parked = async |url: &str| {
        let feed = kurrent.get(&format!("{url}?embed=rich"), "application/json").await.expect(200);
        let entries = feed["entries"].as_array().unwrap();
        (column(entries, "/positionEventNumber"), column(entries, "/eventNumber"))
    };
    assert_eq!(parked(&format!("{view}/head/backward/9")).await, (json!([2, 1, 0]), json!([0, 2, 1])));
    assert_eq!(parked(&format!("{view}/1/forward/1")).await, (json!([1]), json!([2])));

    for rest in ["/replayParked?stopAt=-1", "/replayParked?stopAt=x", "/truncateParked?stopAt=1.5"] {
        kurrent.post(rest).await.expect(400);
    }
    kurrent.post("/truncateParked?stopAt=1").await.expect(200);
    kurrent.post("/replayParked?stopAt=2").await.expect(200);
    let replayed = kurrent.read(&format!("{GROUP}/9")).await;
    assert_eq!(
        (column(&replayed, "/title"), column(&replayed, "/retryCount")),
        (json!(["2@orders"]), json!([0]))
    );
    assert_eq!(
        parked(kurrent.info().await["parkedMessageUri"].as_str().unwrap()).await,
        (json!([2]), json!([0]))
    );
    kurrent.post("/replayParked").await.expect(200);
    assert_eq!(kurrent.take().await, json!([0]));
}

#[tokio::test]
async fn an_event_that_times_out_is_retried_and_then_parked() {
    let (_server, kurrent) = started(json!({"maxRetryCount": 1, "messageTimeoutMilliseconds": 50}), 1).await;
    for retries in 0..2 {
        let entry = eventually_some("the event", async || kurrent.read(GROUP).await.pop()).await;
        assert_eq!(entry["retryCount"], retries);
    }
    eventually("it to be parked", async || kurrent.info().await["parkedMessageCount"] == 1).await;
    assert_eq!(kurrent.take().await, json!([]));
}

#[tokio::test]
async fn stop_keeps_the_event_and_holds_the_group_until_it_is_updated_or_resumed() {
    // With no retries left, an event that was only retried would be parked.
    let settings = json!({"maxRetryCount": 0, "messageTimeoutMilliseconds": 600_000});
    let (mut server, _) = started(settings.clone(), 2).await;
    let group = format!("/subscriptions/{}", server.list("/subscriptions").await[0]["id"].as_str().unwrap());
    for way in ["update", "resume", "restart"] {
        let kurrent = Kurrent::root(&server);
        assert_eq!(column(&kurrent.read(GROUP).await, "/title"), json!(["0@orders"]), "before {way}");
        kurrent.post(&format!("/nack/{}?action=Stop", id(0))).await.expect(202);
        server.crash_and_restart().await;
        let kurrent = Kurrent::root(&server);
        assert_eq!(
            (kurrent.take().await, kurrent.info().await["status"].take()),
            (json!([]), json!("Paused"))
        );
        let start = match way {
            "update" => kurrent.call("POST", GROUP).json(settings.clone()),
            "resume" => server.call("POST", &format!("{group}/resume")),
            _ => kurrent.call("POST", "/subscriptions/restart"),
        };
        start.await.expect(200);
    }
    let kurrent = Kurrent::root(&server);
    assert_eq!(kurrent.take().await, json!([0, 1]));

    // An operator's pause is not a consumer's to lift.
    server.call("POST", &format!("{group}/pause")).await.expect(200);
    kurrent.post(&format!("/nack/{}?action=Stop", id(0))).await.expect(202);
    kurrent.call("POST", GROUP).json(settings).await.expect(200);
    assert_eq!(kurrent.take().await, json!([]));
}

#[tokio::test]
async fn ids_may_have_any_of_the_guides_names() {
    let (_server, kurrent) = started(json!({"messageTimeoutMilliseconds": 600_000}), 6).await;
    assert_eq!(kurrent.read(&format!("{GROUP}?count=6")).await.len(), 6);
    for rest in [
        format!("/ack?messages={},{}", id(0), id(1)),
        format!("/ack?ids={}&messages={}", id(2), id(3)),
        format!("/nack?messages={}&action=Park", id(4)),
        format!("/nack?messageid={}?action=Park", id(5)),
    ] {
        kurrent.post(&rest).await.expect(202);
    }
    let info = kurrent.info().await;
    assert_eq!(json!([info["outstandingMessagesCount"], info["parkedMessageCount"]]), json!([0, 2]));
}

#[tokio::test]
async fn a_read_gives_no_more_than_the_buffer_holds() {
    let (_server, kurrent) = started(json!({"bufferSize": 3, "readBatchSize": 2}), 5).await;
    let info = kurrent.info().await;
    assert_eq!(json!([info["status"], info["readBufferCount"]]), json!(["Behind", 3]));
    assert_eq!(kurrent.take().await, json!([0, 1, 2]));
}

#[tokio::test]
async fn parked_events_are_kept_from_an_owner_who_has_lost_the_right_to_them() {
    let server = Server::start().await;
    server.topic("orders", json!({})).await;
    let wide = server.key(json!({"role": "subscribe", "owner": "acme"})).await;
    let narrow = json!({"role": "subscribe", "owner": "acme", "filter": {"types": ["Public"]}});
    let narrow = server.key(narrow).await;
    let maker = server.key(json!({"role": "admin", "owner": "acme"})).await;
    let first = Kurrent::with_key(&server, maker.token().unwrap());
    first.create(GROUP, json!({})).await;
    first.fill(1).await;
    assert_eq!(first.take().await, json!([0]));
    first.post(&format!("/nack/{}?action=Park", id(0))).await.expect(202);
    let parked = async |key: &str| {
        let view = "/subscriptions/viewparkedmessages/orders/workers/head/backward/9";
        let feed = Kurrent::with_key(&server, key).get(view, "application/json").await.expect(200);
        feed["entries"].as_array().unwrap().len()
    };
    assert_eq!(parked(narrow.token().unwrap()).await, 1);

    for key in [maker, wide] {
        server
            .delete(&format!("/keys/{}", key.token().unwrap().split_once('.').unwrap().0))
            .await
            .expect(204);
    }
    assert_eq!(parked(narrow.token().unwrap()).await, 0);
    let group = server.list("/subscriptions").await.remove(0);
    narrow
        .post(&format!("/subscriptions/{}/resume", group["id"].as_str().unwrap()), json!({}))
        .await
        .expect(200);
    assert_eq!((parked(narrow.token().unwrap()).await, parked(ADMIN_KEY).await), (0, 1));
}
