//! What goes into a topic, and how it comes out.

use super::*;

const MESSAGES: &str = "/topics/orders/messages";
const MIB: usize = 1 << 20;

#[tokio::test]
async fn the_envelope_has_what_was_published() {
    let server = Server::start().await;
    let message =
        json!({"type": "order.paid", "subject": "Größe 🔔", "attributes": {"region": "eu"}, "data": [1]});
    let first = server.publish("orders", message).await;
    server.publish("orders", json!({"data": null})).await;

    let read = server.list(MESSAGES).await;
    assert!(first["id"].as_str().unwrap().starts_with("msg_"));
    assert!(seconds_until(&read[0]["timestamp"]).abs() < 300.0);
    let expected = json!({
        "id": first["id"], "topic": "orders", "position": 0, "type": "order.paid",
        "timestamp": read[0]["timestamp"], "subject": "Größe 🔔", "attributes": {"region": "eu"}, "data": [1],
    });
    assert_eq!(read[0], expected);
    assert_eq!((&read[1]["type"], read[1].get("data")), (&json!("message"), Some(&Value::Null)));
    assert_eq!(positions(&server.list(&format!("{MESSAGES}?after=0")).await), [1]);
}

#[tokio::test]
async fn data_arrives_byte_for_byte_on_every_way_out() {
    let data = r#"{"z":1.10, "a":123456789012345678901234567890,"z":1E+2,"s":"\u00e9é\/\u0000"}"#;
    let (mut server, hook) = (Server::start().await, Receiver::start().await);
    server.webhook("orders", &hook, json!({})).await;
    let puller = server.puller("orders", json!({})).await;
    let tab = server.subscribe("orders", json!({"transport": "websocket", "name": "tab"})).await;
    server.call("POST", MESSAGES).body(format!(r#"{{"data":{data}}}"#)).await.expect(201);
    let batch = format!(r#"{{"messages":[{{"data":{data}}}]}}"#);
    server.call("POST", &format!("{MESSAGES}/batch")).body(batch).await.expect(201);
    let raw = server.call("POST", &format!("{MESSAGES}/raw")).header("content-type", "application/json");
    raw.body(data).await.expect(201);

    let copies = |text: String| text.matches(&format!(r#""data":{data}"#)).count();
    assert_eq!(copies(hook.wait(3).await.iter().map(Hit::text).collect()), 3);
    // From here on they come from the database, not from memory.
    server.restart().await;
    assert_eq!(copies(server.get(MESSAGES).await.text()), 3);
    assert_eq!(copies(puller.post("/pull", json!({})).await.text()), 3);
    assert_eq!(copies(tab.socket("").await.read().await.unwrap()), 1);
}

#[tokio::test]
async fn fifty_publishes_with_one_idempotency_key_make_one_message_even_across_a_restart() {
    let mut server = Server::start().await;
    let client = server.clone();
    let publish =
        |data: u32| client.post(MESSAGES, json!({"data": data})).header("idempotency-key", "order-7");
    let fifty = || join_all((0..50).map(|_| publish(7).into_future()));

    let before = fifty().await;
    assert_eq!(tally(&before), [(200, 49), (201, 1)]);
    server.crash_and_restart().await;
    let after = fifty().await;
    assert_eq!(tally(&after), [(200, 50)]);
    assert!(before.iter().chain(&after).all(|reply| reply.body == before[0].body));

    publish(8).await.problem(409);
    assert_eq!(server.list(MESSAGES).await.len(), 1);
    let elsewhere = server.post("/topics/refunds/messages", json!({"data": 8}));
    elsewhere.header("idempotency-key", "order-7").await.expect(201);
}

#[tokio::test]
async fn concurrent_publishers_leave_no_gap_and_one_failure_fails_no_other() {
    let server = Server::start().await;
    server.post(MESSAGES, json!({"data": 0})).header("idempotency-key", "taken").await.expect(201);
    let publish = |n: u32| {
        let key = if n.is_multiple_of(4) { "taken".into() } else { n.to_string() };
        server.post(MESSAGES, json!({"data": n})).header("idempotency-key", &key).into_future()
    };
    let replies = join_all((1..=100).map(publish)).await;
    assert_eq!(tally(&replies), [(201, 75), (409, 25)]);

    let read = server.list(&format!("{MESSAGES}?limit=30")).await;
    assert_eq!(positions(&read), upto(76));
    assert!(read.is_sorted_by_key(|envelope| time_of(&envelope["timestamp"])));
    for (n, reply) in (1..).zip(&replies).filter(|(_, reply)| reply.status == 201) {
        assert_eq!(read[reply.json()["position"].as_u64().unwrap() as usize]["data"], n);
    }
}

#[tokio::test]
async fn a_batch_is_all_or_nothing_and_can_be_repeated() {
    let server = Server::start().await;
    let batch = |messages: Value| server.post(&format!("{MESSAGES}/batch"), json!({"messages": messages}));
    let (a, b) = (json!({"data": "a", "idempotency_key": "a"}), json!({"data": "b", "idempotency_key": "b"}));
    let first = batch(json!([a, b])).await.expect(201);
    assert_eq!(column(first["items"].as_array().unwrap(), "/position"), json!([0, 1]));

    batch(json!([{"data": "c"}, {"type": "belfry.gap", "data": 1}])).await.problem(422);
    batch(json!([{"data": "c"}, {"data": "other", "idempotency_key": "a"}])).await.problem(409);
    assert_eq!(batch(json!([a, b])).await.json(), first);
    let mixed = batch(json!([b, {"data": "c"}])).await.expect(201);
    assert_eq!(column(mixed["items"].as_array().unwrap(), "/position"), json!([1, 2]));
    assert_eq!(column(&server.list(MESSAGES).await, "/data"), json!(["a", "b", "c"]));
}

#[tokio::test]
async fn raw_bodies_keep_their_content_type() {
    let server = Server::start().await;
    let raw = |query: &str, content_type: &str, body: &'static [u8]| {
        server.call("POST", &format!("{MESSAGES}/raw{query}")).header("content-type", content_type).body(body)
    };
    raw("?type=alert&subject=Disk%20full", "text/plain", "größer \"90%\"\n".as_bytes()).await.expect(201);
    raw("", "image/png", b"\x89PNG\0\xff").await.expect(201);
    raw("", "application/x-www-form-urlencoded", b"Backup done & checked").await.expect(201);

    let read = server.list(MESSAGES).await;
    assert_eq!((&read[0]["type"], &read[0]["subject"]), (&json!("alert"), &json!("Disk full")));
    assert_eq!(column(&read[..2], "/content_type"), json!(["text/plain", "image/png"]));
    assert_eq!(column(&read, "/data"), json!(["größer \"90%\"\n", null, "Backup done & checked"]));
    assert_eq!(column(&read, "/data_base64"), json!([null, "iVBORwD/", null]));
}

#[tokio::test]
async fn cloudevents_are_taken_structured_and_binary_and_deduplicated_by_source_and_id() {
    let server = Server::start().await;
    let structured = |event: Value| {
        server
            .call("POST", MESSAGES)
            .header("content-type", "application/cloudevents+json")
            .body(event.to_string())
    };
    let event = |source: &str| {
        json!({"specversion": "1.0", "id": "1", "source": source, "type": "order.paid", "subject": "7",
               "region": "eu", "data": {"total": 5}})
    };
    structured(event("/shop")).await.expect(201);
    structured(event("/shop")).await.expect(200);
    structured(event("/till")).await.expect(201);
    structured(json!({"specversion": "1.0", "id": "2", "type": "order.paid"})).await.problem(422);
    let mut binary = server.call("POST", MESSAGES).header("content-type", "text/plain").body("paid");
    for (name, value) in [
        ("specversion", "1.0"),
        ("id", "3"),
        ("source", "/shop"),
        ("type", "note"),
        ("subject", "Euro%20%E2%82%AC"),
    ] {
        binary = binary.header(&format!("ce-{name}"), value);
    }
    binary.await.expect(201);

    let read = server.list(MESSAGES).await;
    assert_eq!(column(&read, "/type"), json!(["order.paid", "order.paid", "note"]));
    assert_eq!(column(&read, "/subject"), json!(["7", "7", "Euro €"]));
    assert_eq!(column(&read, "/data"), json!([{"total": 5}, {"total": 5}, "paid"]));
    assert_eq!(read[0]["attributes"]["region"], "eu");
}

#[tokio::test]
async fn a_bad_message_is_refused_with_its_cause() {
    let server = Server::start().await;
    for (message, cause) in [
        (json!({"type": "order.paid"}), "data"),
        (json!({"type": "belfry.gap", "data": 1}), "belfry."),
        (json!({"data": 1, "ttl": -1}), "ttl"),
        (json!({"data": 1, "variants": {"fax": "x"}}), "fax"),
        (json!({"data": 1, "payload": 1}), "payload"),
    ] {
        let detail = server.post(MESSAGES, message).await.problem(422);
        assert!(detail.contains(cause), "{detail}");
    }
    assert_eq!(server.publish("orders", json!({"data": 1})).await["position"], 0);
}

#[tokio::test]
async fn a_refusal_that_leaves_the_body_unread_says_that_the_connection_ends() {
    let server = Server::start().await;
    let raw = |client: &Client, size| client.call("POST", &format!("{MESSAGES}/raw")).body(vec![b'x'; size]);
    for (client, size, status) in [(&*server, MIB + 1, 413), (&server.without_token(), MIB, 401)] {
        let refusal = raw(client, size).await;
        assert_eq!((refusal.status, refusal.header("connection")), (status, Some("close")));
        let accepted = raw(&server, 100_000).await;
        assert_eq!((accepted.status, accepted.header("connection")), (201, None));
    }
    let small = server.without_token().post(MESSAGES, json!({"data": 1})).await;
    assert_eq!((small.status, small.header("connection")), (401, None));
}
