use futures_util::future::join_all;

use super::*;

const CATEGORY: &str = "/subscriptions/%24ce-orders/workers";

fn resolving() -> Value {
    json!({"resolveLinktos": true, "messageTimeoutMilliseconds": 600_000})
}

fn link(number: u64, target: &str) -> Value {
    json!({"eventId": id(number), "eventType": "$>", "data": target, "metadata": {"why": "seen"}})
}

impl Kurrent {
    async fn add(&self, stream: &str, event: Value) {
        self.append(stream, json!([event])).await.expect(201);
    }

    async fn entries(&self, group: &str) -> Vec<Value> {
        self.read(&format!("{group}/100?embed=tryharder")).await
    }

    async fn titles(&self, group: &str) -> Value {
        column(&self.entries(group).await, "/title")
    }

    /// Follows an entry's link `ack` or `nack`.
    async fn follow(&self, entry: &Value, relation: &str, query: &str) {
        let link =
            entry["links"].as_array().unwrap().iter().find(|link| link["relation"] == relation).unwrap();
        self.call("POST", &format!("{}{query}", link["uri"].as_str().unwrap())).await.expect(202);
    }
}

#[tokio::test]
async fn a_group_on_a_category_gets_the_events_of_its_streams_in_order() {
    let mut server = Server::start().await;
    let kurrent = Kurrent::root(&server);
    kurrent.get("/streams/%24ce-orders", "application/json").await.expect(404);
    for (number, stream) in
        (0..).zip(["orders-2", "orders-1", "orders", "ordersx-1", "orders-2", "orders-eu-1"])
    {
        kurrent.add(stream, event(number)).await;
    }
    let consumer =
        Kurrent::with_key(&server, server.key(json!({"role": "subscribe"})).await.token().unwrap());
    consumer.create(CATEGORY, resolving()).await;
    let (late, raw) = ("/subscriptions/%24ce-orders/late", "/subscriptions/%24ce-orders/raw");
    consumer.create(late, json!({"resolveLinktos": true, "startFrom": -1})).await;
    consumer.create(raw, json!({})).await;

    let entries = consumer.entries(CATEGORY).await;
    assert_eq!(
        column(&entries, "/title"),
        json!(["0@orders-2", "0@orders-1", "1@orders-2", "0@orders-eu-1"])
    );
    for (member, value) in [
        ("eventId", json!(id(4))),
        ("eventType", json!("Placed")),
        ("summary", json!("$>")),
        ("streamId", json!("orders-2")),
        ("eventNumber", json!(1)),
        ("positionStreamId", json!("$ce-orders")),
        ("positionEventNumber", json!(2)),
        ("data", json!("{\n  \"n\": 4\n}")),
        ("isLinkMetaData", json!(true)),
    ] {
        assert_eq!(entries[2][member], value, "{member}");
    }
    let link = consumer.entries(raw).await.remove(2);
    assert_eq!(
        json!([link["title"], link["eventType"], link["data"]]),
        json!(["2@$ce-orders", "$>", "1@orders-2"])
    );
    consumer.follow(&entries[0], "ack", "").await;
    consumer.follow(&entries[1], "nack", "?action=Park").await;

    server.publish("orders-3", json!({"data": 1})).await;
    server.crash_and_restart().await;
    let kurrent = Kurrent::root(&server);
    let info = kurrent.call("GET", &format!("{CATEGORY}/info")).await.expect(200);
    assert_eq!(json!([info["lastKnownEventNumber"], info["outstandingMessagesCount"]]), json!([4, 2]));
    let parked =
        kurrent.get(info["parkedMessageUri"].as_str().unwrap(), "application/json").await.expect(200);
    assert_eq!(parked["entries"][0]["title"], "0@orders-1");
    kurrent.call("POST", &format!("{CATEGORY}/replayParked")).await.expect(200);
    assert_eq!(kurrent.titles(CATEGORY).await, json!(["0@orders-1", "0@orders-3"]));
    assert_eq!(kurrent.titles(late).await, json!(["0@orders-3"]));
}

#[tokio::test]
async fn a_category_lists_each_event_once_under_concurrent_reads_and_across_a_crash() {
    let mut server = Server::start().await;
    for (stream, count) in [("orders-1", 700), ("orders-2", 700)] {
        server.publish_many(stream, count).await;
    }
    let kurrent = Kurrent::root(&server);
    let write_and_read = async |n: u64| {
        kurrent.add(&format!("orders-new{}", n % 4), event(n)).await;
        kurrent.get("/streams/%24ce-orders/head", "application/json").await.expect(200);
    };
    join_all((0..20).map(write_and_read)).await;
    server.crash_and_restart().await;
    server.publish("orders-1", json!({"data": "last"})).await;

    let page = Kurrent::root(&server).get("/streams/%24ce-orders/0/forward/2000", "application/json").await;
    let page = page.expect(200);
    let titles: Vec<_> =
        page["entries"].as_array().unwrap().iter().rev().map(|entry| &entry["title"]).collect();
    let of = |stream: &str| -> Value {
        titles.iter().filter_map(|title| title.as_str()?.strip_suffix(stream)?.parse::<u64>().ok()).collect()
    };
    assert_eq!((titles.len(), titles[1420]), (1421, &json!("700@orders-1")));
    for (stream, count) in [("@orders-1", 701), ("@orders-2", 700), ("@orders-new0", 5), ("@orders-new3", 5)]
    {
        assert_eq!(of(stream), (0..count).collect::<Value>(), "{stream}");
    }
}

#[tokio::test]
async fn links_are_resolved_if_the_group_or_the_read_asks() {
    let server = Server::start().await;
    let kurrent = Kurrent::root(&server);
    kurrent.add("a@b", event(0)).await;
    for (number, target) in (1..).zip(["0@a@b", "9@a@b", "0@nothing", "garbled"]) {
        kurrent.add("orders-1", link(number, target)).await;
    }
    let (on, off) = ("/subscriptions/orders-1/on", "/subscriptions/orders-1/off");
    kurrent.create(on, resolving()).await;
    kurrent.create(off, json!({})).await;
    kurrent.create(CATEGORY, resolving()).await;
    let entries = kurrent.entries(on).await;
    assert_eq!(column(&entries, "/title"), json!(["0@a@b", "1@orders-1", "2@orders-1", "3@orders-1"]));
    assert_eq!(
        json!([entries[0]["eventId"], entries[0]["linkMetaData"]]),
        json!([id(0), "{\n  \"why\": \"seen\"\n}"])
    );
    assert!(entries[0]["links"][2]["uri"].as_str().unwrap().ends_with(&format!("/ack/{}", id(1))));
    assert_eq!(kurrent.titles(off).await[0], "0@orders-1");
    assert_eq!(kurrent.titles(CATEGORY).await[0], "0@a@b");

    let one = || kurrent.get("/streams/orders-1/0", "application/json");
    assert_eq!(one().await.expect(200), json!({"n": 0}));
    assert_eq!(one().header("es-resolvelinktos", "False").await.expect(200), "0@a@b");
    one().header("kurrent-resolvelinktos", "maybe").await.expect(400);
}

#[tokio::test]
async fn neither_a_link_nor_a_category_widens_a_keys_reach() {
    let server = Server::start().await;
    let kurrent = Kurrent::root(&server);
    server.topic("orders-secret", json!({"sensitive": true})).await;
    server.publish("orders-secret", json!({"data": 1})).await;
    server.publish("payroll", json!({"type": "Placed", "data": 1})).await;
    server.publish("ringcentral", json!({"type": "/restapi/v1.0/account/1/extension/5", "data": 1})).await;
    server.publish("orders-1", json!({"type": "Placed", "data": 1})).await;
    server.publish("orders-1", json!({"type": "Hidden", "data": 1})).await;
    for (number, target) in
        (0..).zip(["0@orders-secret", "0@payroll", "0@ringcentral", "1@orders-1", "0@orders-1"])
    {
        kurrent.add("links", link(number, target)).await;
    }
    let key = async |mut rights: Value| {
        (rights["role"], rights["owner"]) = (json!("subscribe"), json!("team"));
        server.key(rights).await
    };
    let filter = json!({"types": ["$>", "Placed", "/*"]});
    let limited =
        key(json!({"topics": ["links", "ringcentral", "orders-*", "$ce-*"], "filter": filter})).await;
    let limited = Kurrent::with_key(&server, limited.token().unwrap());
    limited.create("/subscriptions/links/g", resolving()).await;
    assert_eq!(
        limited.titles("/subscriptions/links/g").await,
        json!(["0@links", "1@links", "2@links", "3@links", "0@orders-1"])
    );
    limited.create(CATEGORY, resolving()).await;

    let (narrow, filtered) =
        (key(json!({"topics": ["$ce-orders"]})).await, key(json!({"filter": {"types": ["Placed"]}})).await);
    for refused in [&narrow, &filtered] {
        let create =
            Kurrent::with_key(&server, refused.token().unwrap()).call("PUT", &format!("{CATEGORY}2"));
        create.json(resolving()).await.expect(401);
    }
    let through_group = Kurrent::with_key(&server, narrow.token().unwrap()).entries(CATEGORY).await;
    let natively = narrow.puller("$ce-orders", json!({"start": "earliest"})).await.pull(10).await;
    for seen in [through_group, natively] {
        assert!(seen.len() == 2 && !json!(seen).to_string().contains("orders-1"), "{seen:?}");
    }
    for stream in ["%24et-Placed", "%24streams"] {
        kurrent.call("PUT", &format!("/subscriptions/{stream}/g")).json(json!({})).await.expect(400);
    }
}

#[tokio::test]
async fn a_link_of_a_category_never_leads_into_a_later_stream_of_the_same_name() {
    let server = Server::start().await;
    let kurrent = Kurrent::root(&server);
    kurrent.add("orders-1", event(0)).await;
    kurrent.create(CATEGORY, resolving()).await;
    server.delete("/topics/orders-1").await.expect(204);
    kurrent.add("orders-1", event(1)).await;
    assert_eq!(kurrent.titles(CATEGORY).await, json!(["0@$ce-orders", "0@orders-1"]));
}

#[tokio::test]
async fn large_targets_are_spread_over_reads_and_use_up_no_retries() {
    let server = Server::start().await;
    let kurrent = Kurrent::root(&server);
    kurrent
        .add("large", json!({"eventId": id(0), "eventType": "Scanned", "data": "x".repeat(3 << 20)}))
        .await;
    kurrent
        .append("orders", (0..5).map(|number| link(number, "0@large")).collect::<Value>())
        .await
        .expect(201);
    let mut settings = resolving();
    settings["maxRetryCount"] = 0.into();
    kurrent.create(GROUP, settings).await;
    for expected in [json!([0, 1, 2]), json!([3, 4])] {
        let entries = kurrent.read(&format!("{GROUP}/100?embed=rich")).await;
        assert_eq!(column(&entries, "/positionEventNumber"), expected);
        assert!(entries.iter().all(|entry| entry["retryCount"] == 0));
    }
}

#[tokio::test]
async fn a_link_waits_for_a_stream_whose_row_cannot_be_read() {
    let mut server = Server::start().await;
    let kurrent = Kurrent::root(&server);
    kurrent.add("orders-1", event(0)).await;
    kurrent.create(CATEGORY, resolving()).await;
    let set_log = |from: &str, to: &str| {
        format!(
            r#"UPDATE topics SET settings = replace(settings, '"{from}"', '"{to}"') WHERE name = 'orders-1'"#
        )
    };
    server.stop().await;
    server.edit_database(&set_log("sql", "tape")).await;
    server.start_again().await;
    assert_eq!(Kurrent::root(&server).get(CATEGORY, FEED_JSON).await.status, 503);

    server.stop().await;
    server.edit_database(&set_log("tape", "sql")).await;
    server.start_again().await;
    let entries = Kurrent::root(&server).entries(CATEGORY).await;
    assert_eq!(json!([entries[0]["title"], entries[0]["retryCount"]]), json!(["0@orders-1", 0]));
}

#[tokio::test]
async fn events_that_retention_takes_before_a_category_is_read_are_reported_once() {
    let server = Server::start().await;
    let kurrent = Kurrent::root(&server);
    server.topic("belfry.events", json!({})).await;
    server.topic("orders-1", json!({"retention": 1})).await;
    kurrent.create(CATEGORY, resolving()).await;
    server.publish_many("orders-1", 3).await;
    kurrent.add("orders-2", event(0)).await;
    eventually("retention", async || server.list("/topics/orders-1/messages").await.is_empty()).await;

    assert_eq!(kurrent.titles(CATEGORY).await, json!(["0@orders-2"]));
    kurrent.add("orders-2", event(1)).await;
    assert_eq!(kurrent.titles(CATEGORY).await, json!(["1@orders-2"]));
    server.has_lost("retention", 3).await;
    let events = eventually_some("the event about the loss", async || {
        Some(server.list("/topics/belfry.events/messages").await).filter(|events| !events.is_empty())
    })
    .await;
    assert_eq!(column(&events, "/type"), json!(["message.lost"]));
    assert_eq!(json!([events[0]["data"]["topic"], events[0]["data"]["count"]]), json!(["$ce-orders", 3]));
}
