use super::*;

#[tokio::test]
async fn each_protocol_gets_its_own_text() {
    let authority = Authority::generate();
    let server = Server::builder().set("ca_file", authority.file().display()).start().await;
    let (plain, secure) = (Receiver::start().await, Receiver::listen("127.0.0.1:0", Some(&authority)).await);
    let smn = Smn::of(&server).await;
    let urn = smn.confirmed(&plain).await;
    smn.confirmed(&secure).await;
    let header = json!({"header": {"X-Team": "night shift"}});
    smn.add(json!({"protocol": "http", "endpoint": plain.url(), "extension": header})).await.expect(200);
    let structure = json!({"default": "for all", "https": "for https", "dingding": {"a": 1}}).to_string();
    let published =
        smn.publish(json!({"message_structure": structure, "message": "loses", "subject": ""})).await;
    let id = published.expect(200)["message_id"].take();

    assert_eq!(texts(&secure, 1).await, ["for https"]);
    let hit = plain.wait_type("Notification").await;
    let body = hit.json();
    assert_eq!((&body["message"], &body["message_id"], body.get("subject")), (&json!("for all"), &id, None));
    let headers = ["x-smn-message-id", "x-smn-topic-urn", "x-smn-subscription-urn", "x-team"];
    assert_eq!(headers.map(|name| hit.header(name).unwrap()), [&*text(&id), URN, &urn, "night shift"]);
}

#[tokio::test]
async fn messages_cross_between_this_api_and_the_native_one() {
    let (server, hook) = (Server::start().await, Receiver::start().await);
    let smn = Smn::of(&server).await;
    smn.confirmed(&hook).await;
    let publish = |path: &str| server.call("POST", &format!("/topics/orders/messages{path}"));
    publish("").body(r#"{"data": {"total":1.10}}"#).await.expect(201);
    publish("").body(r#"{"data": "text"}"#).await.expect(201);
    publish("/raw").body(vec![0xff, 0, 1]).await.expect(201);
    assert_eq!(texts(&hook, 3).await, ["/wAB", "text", r#"{"total":1.10}"#]);

    let puller = server.puller("orders", json!({})).await;
    let id =
        smn.publish(json!({"message": "a \"b\"", "subject": "Hi"})).await.expect(200)["message_id"].take();
    let message = puller.pull_exactly(1).await.remove(0)["message"].take();
    assert_eq!((&message["data"], &message["subject"]), (&json!("a \"b\""), &json!("Hi")));
    assert_eq!(message["id"], format!("msg_{}", text(&id)));
}

#[tokio::test]
async fn only_a_servers_fault_is_retried_and_never_past_the_time_to_live() {
    let (server, hook) = (Server::start().await, Receiver::start().await);
    let smn = Smn::of(&server).await;
    let subscription = natively(&server, &smn.confirmed(&hook).await);
    let mut failed = false;
    hook.answer(move |hit| match &*text(&hit.json()["message"]) {
        "500 once" if !std::mem::replace(&mut failed, true) => Answer::status(500),
        status => Answer::status(status.parse().unwrap_or(200)),
    });
    for message in ["404", "410", "500 once"] {
        smn.publish(json!({"message": message})).await.expect(200);
    }
    assert_eq!(
        column(&subscription.wait_list("/dead-letters", 2).await, "/cause"),
        json!(["rejected", "rejected"])
    );
    subscription.drained().await;

    subscription.act("/pause").await;
    smn.publish(json!({"message": "stale", "time_to_live": "1"})).await.expect(200);
    smn.publish(json!({"message": "fresh"})).await.expect(200);
    pause(1.1).await;
    subscription.act("/resume").await;
    subscription.drained().await;
    assert_eq!(texts(&hook, 5).await, ["404", "410", "500 once", "500 once", "fresh"]);
}

#[tokio::test]
async fn the_certificate_outlives_a_crash() {
    let (mut server, hook) = (Server::start().await, Receiver::start().await);
    let smn = Smn::of(&server).await;
    smn.confirmed(&hook).await;
    let url = hook.wait(1).await[0].json()["signing_cert_url"].take();
    let certificate = server.visitor().get(&text(&url)).await.text();
    assert!(certificate.starts_with("-----BEGIN CERTIFICATE-----"));
    server.crash_and_restart().await;
    Smn::new(&server, "default", ADMIN_KEY).publish(json!({"message": "hi"})).await.expect(200);
    assert_eq!(notifications(&hook, 1).await[0]["signing_cert_url"], url);
    let other_route = text(&url).replace("/smn/", "/v2/notifications/certifications/download/");
    assert_eq!(server.visitor().get(&other_route).await.text(), certificate);
    refused(server.visitor().get("/smn/SMN_local_0.pem").await, 404, "SMN.0000");
}

#[tokio::test]
async fn a_bad_message_gets_its_own_code_and_is_not_stored() {
    let server = Server::start().await;
    let smn = Smn::of(&server).await;
    let most = "a".repeat(256 << 10);
    let attribute = |kind: &str, value: Value| json!([{"name": "a", "type": kind, "value": value}]);
    for (field, value, status, code) in [
        ("message", json!(""), 403, "SMN.0009"),
        ("message", json!(format!("{most}a")), 403, "SMN.0009"),
        ("subject", json!("é".repeat(257)), 403, "SMN.0008"),
        ("message_structure", json!("[]"), 400, "SMN.0021"),
        ("message_structure", json!(r#"{"sms": "a"}"#), 400, "SMN.0021"),
        ("message_structure", json!(r#"{"default": "a", "sms": 1}"#), 400, "SMN.0021"),
        ("message_template_name", json!("absent"), 404, "SMN.0027"),
        ("time_to_live", json!("0"), 400, "SMN.0000"),
        ("time_to_live", json!("604801"), 400, "SMN.0000"),
        ("time_to_live", json!("soon"), 400, "SMN.0000"),
        ("message_attributes", attribute("NUMBER", json!("1")), 400, "SMN.0000"),
        ("message_attributes", attribute("STRING", json!(["a", "b"])), 400, "SMN.0000"),
        ("message_attributes", attribute("STRING_ARRAY", json!([])), 400, "SMN.0000"),
    ] {
        let mut message = json!({"message": "hi"});
        message[field] = value;
        refused(smn.publish(message).await, status, code);
    }
    assert!(server.list("/topics/orders/messages").await.is_empty());
    smn.publish(json!({"message": most, "time_to_live": "604800"})).await.expect(200);
}
