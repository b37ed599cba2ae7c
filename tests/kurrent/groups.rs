use super::*;

#[tokio::test]
async fn a_group_is_created_replaced_and_deleted() {
    let server = Server::start().await;
    let kurrent = Kurrent::root(&server);
    let settings = json!({"resolveLinkTos": true, "MAXRETRYCOUNT": "3", "bufferSize": null, "other": 1});
    let created = kurrent.call("PUT", GROUP).json(settings).await;
    created.expect(201);
    assert_eq!(created.header("location"), Some(&*format!("{}{GROUP}", server.url())));
    assert_eq!(kurrent.call("PUT", GROUP).json(json!({})).await.expect(409)["result"], "AlreadyExists");
    let config = kurrent.info().await["config"].take();
    assert_eq!(
        json!([
            config["resolveLinktos"],
            config["maxRetryCount"],
            config["bufferSize"],
            config["startPosition"]
        ]),
        json!([true, 3, 500, "0"])
    );

    kurrent.call("POST", GROUP).json(json!({"namedConsumerStrategy": "Pinned"})).await.expect(200);
    let config = kurrent.info().await["config"].take();
    assert_eq!(json!([config["maxRetryCount"], config["preferRoundRobin"]]), json!([10, false]));

    kurrent.call("DELETE", GROUP).await.expect(200);
    for (method, rest) in
        [("DELETE", ""), ("POST", ""), ("POST", "/replayParked"), ("POST", "/truncateParked")]
    {
        let reply = kurrent.call(method, &format!("{GROUP}{rest}")).json(json!({})).await;
        assert_eq!(reply.expect(404)["result"], "DoesNotExist");
    }
    for path in [GROUP, &format!("{GROUP}/info"), "/subscriptions/orders", "/subscriptions/nothing"] {
        kurrent.call("GET", path).await.expect(404);
    }
}

#[tokio::test]
async fn bad_settings_create_nothing() {
    let server = Server::start().await;
    let kurrent = Kurrent::root(&server);
    for (settings, named) in [
        (json!({"startFrom": -2}), "startFrom"),
        (json!({"startPosition": "C:1/P:1"}), "startPosition"),
        (json!({"bufferSize": 20}), "bufferSize"),
        (json!({"liveBufferSize": 0}), "liveBufferSize"),
        (json!({"maxRetryCount": "many"}), "maxRetryCount"),
        (json!({"namedConsumerStrategy": "Random"}), "namedConsumerStrategy"),
    ] {
        let reply = kurrent.call("PUT", GROUP).json(settings).await;
        assert!(reply.status == 400 && reply.text().contains(named), "{named}: {}", reply.text());
    }
    kurrent.call("PUT", GROUP).body("{}").await.expect(415);
    kurrent.call("PUT", GROUP).header("content-type", "application/json").body("{").await.expect(400);
    kurrent.call("PUT", GROUP).header("accept", "text/html").json(json!({})).await.expect(406);
    kurrent.call("PUT", "/subscriptions/%24all/workers").json(json!({})).await.expect(400);
    assert_eq!(server.list("/topics").await, [] as [Value; 0]);
}

#[tokio::test]
async fn the_start_counts_only_until_something_is_delivered() {
    let server = Server::start().await;
    let kurrent = Kurrent::root(&server);
    kurrent.fill(4).await;
    kurrent.create("/subscriptions/orders/new", json!({"startFrom": -1})).await;
    kurrent.create("/subscriptions/orders/later", json!({"startFrom": 5})).await;
    kurrent.create(GROUP, json!({"startFrom": 3, "startPosition": "1"})).await;
    kurrent.call("POST", GROUP).json(json!({"startFrom": 2})).await.expect(200);
    assert_eq!(kurrent.take().await, json!([2, 3]));
    kurrent.call("POST", GROUP).json(json!({"startFrom": 0})).await.expect(200);
    kurrent.append("orders", json!([event(4), event(5)])).await.expect(201);
    assert_eq!(kurrent.take().await, json!([4, 5]));
    for (group, titles) in [("new", json!(["4@orders", "5@orders"])), ("later", json!(["5@orders"]))] {
        assert_eq!(
            column(&kurrent.read(&format!("/subscriptions/orders/{group}/9")).await, "/title"),
            titles
        );
    }
}

#[tokio::test]
async fn statistics_list_groups_and_count_their_work() {
    let server = Server::start().await;
    let kurrent = Kurrent::root(&server);
    kurrent.create(GROUP, json!({})).await;
    assert_eq!(kurrent.info().await["lastKnownEventPosition"], Value::Null);
    kurrent.create("/subscriptions/restart/a%2Fb%20c", json!({})).await;
    kurrent.create("/subscriptions/viewparkedmessages/third", json!({})).await;
    server.puller("orders", json!({})).await;
    kurrent.fill(6).await;
    kurrent.read(&format!("{GROUP}/4")).await;
    for rest in
        [format!("/ack/{}", id(0)), format!("/nack/{}?action=Park", id(1)), format!("/nack/{}", id(2))]
    {
        kurrent.post(&rest).await.expect(202);
    }
    let info = kurrent.info().await;
    for (member, value) in [
        ("status", json!("Live")),
        ("totalItemsProcessed", json!(4)),
        ("lastKnownEventNumber", json!(5)),
        ("lastCheckpointedEventPosition", json!("1")),
        ("outstandingMessagesCount", json!(1)),
        ("parkedMessageCount", json!(1)),
        ("retryBufferCount", json!(1)),
        ("readBufferCount", json!(2)),
        ("connections", json!([])),
        ("getMessagesUri", json!(format!("{}{GROUP}/1", server.url()))),
    ] {
        assert_eq!(info[member], value, "{member}");
    }

    let all = kurrent.call("GET", "/subscriptions").await.expect(200);
    assert_eq!(column(all.as_array().unwrap(), "/groupName"), json!(["workers", "a/b c", "third"]));
    for summary in all.as_array().unwrap() {
        let detail = kurrent.call("GET", summary["links"][0]["href"].as_str().unwrap()).await.expect(200);
        assert_eq!(detail["groupName"], summary["groupName"]);
    }
    assert_eq!(kurrent.call("GET", "/subscriptions/restart").await.expect(200)[0]["groupName"], "a/b c");
    kurrent.call("POST", "/subscriptions/restart").await.expect(200);
    let page = kurrent.call("GET", "/subscriptions?offset=1&count=1").await.expect(200);
    assert_eq!(json!([page["total"], page["subscriptions"][0]["groupName"]]), json!([3, "a/b c"]));
    assert_eq!(
        column(page["links"].as_array().unwrap(), "/rel"),
        json!(["self", "first", "previous", "next"])
    );
    for query in ["offset=-1&count=1", "count=0", "offset=1"] {
        kurrent.call("GET", &format!("/subscriptions?{query}")).await.expect(400);
    }
    let xml = kurrent.get("/subscriptions/orders", "text/xml").await.text();
    assert!(xml.contains("<EventStreamId>orders</EventStreamId>"), "{xml}");
}

#[tokio::test]
async fn missing_credentials_and_missing_rights_are_both_401() {
    let server = Server::start().await;
    let with = async |rights| Kurrent::with_key(&server, server.key(rights).await.token().unwrap());
    let publisher = with(json!({"role": "publish", "topics": ["orders"]})).await;
    let (consumer, other) =
        (with(json!({"role": "subscribe"})).await, with(json!({"role": "subscribe"})).await);
    consumer.create(GROUP, json!({})).await;
    publisher.fill(1).await;
    for refused in [
        server.visitor().get(GROUP),
        Kurrent::with_key(&server, "root.wrong").call("GET", GROUP),
        publisher.call("GET", GROUP),
        publisher.call("POST", &format!("{GROUP}/ack/{}", id(0))),
        publisher.append("refunds", json!([event(0)])),
        consumer.append("orders", json!([event(1)])),
        consumer.call("GET", "/streams/orders/0"),
        consumer.call("POST", "/subscriptions/restart"),
    ] {
        let reply = refused.await;
        reply.expect(401);
        assert!(reply.header("www-authenticate").unwrap().starts_with("Basic"));
    }
    other.call("GET", GROUP).await.expect(404);
    assert_eq!(consumer.take().await, json!([0]));

    server.topic("secrets", json!({"sensitive": true})).await;
    consumer.call("PUT", "/subscriptions/secrets/workers").json(json!({})).await.expect(400);
}

#[tokio::test]
async fn links_follow_the_proxy_unless_a_public_url_is_set() {
    for (public_url, base) in
        [("", "https://events.test:8443/es"), ("https://belfry.test", "https://belfry.test")]
    {
        let server = Server::builder().set("public_url", public_url).start().await;
        let mut call = Kurrent::root(&server).call("PUT", GROUP).json(json!({}));
        for (name, value) in
            [("proto", "https"), ("host", "events.test"), ("port", "8443"), ("prefix", "/es/")]
        {
            call = call.header(&format!("x-forwarded-{name}"), value);
        }
        assert_eq!(call.await.header("location"), Some(&*format!("{base}{GROUP}")));
    }
}
