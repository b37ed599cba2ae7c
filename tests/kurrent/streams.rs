use super::*;

#[tokio::test]
async fn appends_hold_to_their_expected_version_and_can_be_repeated() {
    let server = Server::start().await;
    let kurrent = Kurrent::root(&server);
    let append = async |version: &str, numbers: &[u64]| {
        let events: Value = numbers.iter().copied().map(event).collect();
        let reply = kurrent.append("orders", events).header("ES-ExpectedVersion", version).await;
        assert_eq!(reply.header("kurrent-currentversion"), reply.header("es-currentversion"));
        let named = reply.header("location").or(reply.header("es-currentversion")).unwrap_or_default();
        format!("{} {}", reply.status, named.rsplit('/').next().unwrap())
    };
    assert_eq!([append("-4", &[0]).await, append("0", &[0]).await], ["400 -1", "400 -1"]);
    server.get("/topics/orders").await.expect(404);
    for (version, numbers, expected) in [
        ("-1", &[0, 1][..], "201 0"),
        ("-1", &[0, 1], "201 0"),
        ("-1", &[2], "400 1"),
        ("0", &[2], "400 1"),
        ("1", &[0], "400 1"),
        ("1", &[2], "201 2"),
        ("-4", &[3], "201 3"),
        ("-2", &[3], "201 3"),
        ("-3", &[4], "400 "),
        ("-2", &[4, 4], "400 "),
        ("-2", &[], "400 "),
    ] {
        assert_eq!(append(version, numbers).await, expected, "{numbers:?} at {version}");
    }
    for bad in [
        json!({"eventId": "seven", "eventType": "T", "data": {}}),
        json!({"eventId": "00000000-0000-0000-0000-000000000000", "eventType": "T", "data": {}}),
        json!({"eventId": id(9), "eventType": "", "data": {}}),
    ] {
        kurrent.append("orders", json!([event(4), bad])).await.expect(400);
    }
    let huge = json!([{"eventId": id(9), "eventType": "T", "data": "x".repeat((4 << 20) + 1)}]);
    kurrent.append("orders", huge).await.expect(413);
    assert_eq!(server.list("/topics/orders/messages").await.len(), 4);
    assert_eq!(server.get("/topics/orders").await.expect(200)["retention"], Value::Null);
}

#[tokio::test]
async fn a_single_event_without_an_id_is_redirected_to_one() {
    let server = Server::start().await;
    let kurrent = Kurrent::root(&server);
    let post =
        |path: &str, kind: &str| kurrent.call("POST", path).header("content-type", kind).body("[1.10]");
    post("/streams/orders", "application/json").await.expect(400);
    post("/streams/orders", "text/plain").header("kurrent-eventtype", "T").await.expect(415);
    let redirect = post("/streams/orders", "application/json").header("kurrent-eventtype", "T").await;
    redirect.expect(307);
    let incoming = redirect.header("location").unwrap();
    for _ in 0..2 {
        let reply = post(incoming, "application/json").header("kurrent-eventtype", "T").await;
        assert_eq!(reply.header("location"), Some(&*format!("{}/streams/orders/0", server.url())));
    }
    let event = kurrent.get("/streams/orders/head", "application/vnd.kurrent.event+json").await.expect(200);
    let id = incoming.rsplit('/').next();
    assert_eq!(
        event,
        json!({"eventStreamId": "orders", "eventNumber": 0, "eventType": "T", "eventId": id, "data": [1.1], "metadata": ""})
    );
    for accept in ["application/json", "application/octet-stream"] {
        assert_eq!(kurrent.get("/streams/orders/0", accept).await.text(), "[1.10]");
    }
    let entry =
        kurrent.get("/streams/orders/0?embed=body", "application/vnd.eventstore.atom+json").await.expect(200);
    assert_eq!((&entry["content"], &entry["data"]), (&event, &json!("[1.10]")));
    let xml = kurrent.call("GET", "/streams/orders/0").await.text();
    assert!(xml.contains(r#"<entry xmlns="http://www.w3.org/2005/Atom"><title>0@orders</title>"#), "{xml}");
    for (path, status) in [("orders/1", 404), ("other/0", 404), ("orders/-1", 400), ("orders/x", 400)] {
        kurrent.call("GET", &format!("/streams/{path}")).await.expect(status);
    }
}

#[tokio::test]
async fn a_stream_is_read_in_pages() {
    let server = Server::start().await;
    let kurrent = Kurrent::root(&server);
    kurrent.fill(5).await;
    for (page, numbers, at_head) in [
        ("", json!([4, 3, 2, 1, 0]), true),
        ("/head/backward/2", json!([4, 3]), true),
        ("/1/backward/9", json!([1, 0]), false),
        ("/1/forward/2", json!([2, 1]), false),
        ("/9/forward/2", json!([]), true),
    ] {
        let feed =
            kurrent.get(&format!("/streams/orders{page}?embed=rich"), "application/json").await.expect(200);
        let found = column(feed["entries"].as_array().unwrap(), "/eventNumber");
        assert_eq!((found, &feed["headOfStream"]), (numbers, &json!(at_head)), "{page}");
    }
    for page in ["head/forward/1", "0/sideways/1", "0/forward/0"] {
        kurrent.call("GET", &format!("/streams/orders/{page}")).await.expect(400);
    }
}
