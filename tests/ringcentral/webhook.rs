use super::*;
use crate::kit::{column, eventually_some};

#[tokio::test]
async fn a_handshake_comes_first_and_notifications_carry_the_verification_token() {
    let (server, user) = start().await;
    let hook = Receiver::answering(echo).await;
    let mut request = by_webhook(&[OWN_MESSAGES], &hook);
    request["deliveryMode"]["address"] = hook.url_at("/hook?team=7").into();
    request["deliveryMode"]["verificationToken"] = "open sesame".into();
    let created = user.post(BASE, request).await.expect(200);
    let handshake = &hook.hits().all()[0];
    assert_eq!((&*handshake.method, &*handshake.path, handshake.body.len()), ("POST", "/hook?team=7", 0));
    assert_eq!(handshake.header("content-type"), Some("application/json"));

    let raw = format!("/topics/ringcentral/messages/raw?type={MESSAGES}");
    let publish =
        |kind: &str, data: &'static [u8]| server.call("POST", &raw).header("content-type", kind).body(data);
    publish("application/json", br#"{"b":1.10,"a":1}"#).await.expect(201);
    let envelope = &notifications(&hook, 1).await[0];
    assert_eq!(
        json!([envelope["event"], envelope["subscriptionId"], envelope["ownerId"]]),
        json!([MESSAGES, created["id"], "1"])
    );
    let hit = &hook.hits().all()[1];
    assert!(hit.text().ends_with(r#""body":{"b":1.10,"a":1}}"#), "{}", hit.text());
    assert_eq!(
        ["verification-token", "validation-token", "content-type", "user-agent"].map(|name| hit.header(name)),
        [Some("open sesame"), None, Some("application/json; charset=UTF-8"), Some("RingCentral-Webhook/8.3")]
    );
    publish("text/plain", b"hello").await.expect(201);
    assert_eq!(notifications(&hook, 2).await[1]["body"], "hello");
    publish("image/png", b"\xff\x00").await.expect(201);
    assert_eq!(notifications(&hook, 3).await[2]["body"], "/wA=");
}

#[tokio::test]
async fn a_failed_handshake_stores_nothing() {
    let (_server, user) = start().await;
    let hook = Receiver::start().await;
    type Script = fn(&Hit) -> Answer;
    let scripts: [(Script, &str); 6] = [
        (|_| Answer::ok(), "SUB-520"),
        (|_| Answer::ok().header("Validation-Token", "another"), "SUB-520"),
        (|_| Answer::reset(), "SUB-521"),
        (|_| Answer::hang(), "SUB-521"),
        (|_| Answer::status(204), "SUB-522"),
        (|hit| echo(hit).body([b'x'; 1024]), "SUB-525"),
    ];
    for (script, code) in scripts {
        hook.answer(script);
        refused(&user.post(BASE, by_webhook(&[MESSAGES], &hook)).await, 400, code);
    }
    assert_eq!(user.get(BASE).await.expect(200)["records"], json!([]));
}

#[tokio::test]
async fn an_address_that_the_guard_forbids_gets_no_handshake() {
    let server = Server::builder().unset("allow_networks").start().await;
    let hook = Receiver::answering(echo).await;
    refused(
        &log_in(&server, ADMIN_KEY).await.post(BASE, by_webhook(&[MESSAGES], &hook)).await,
        400,
        "CMN-101",
    );
    assert!(hook.hits().all().is_empty());
}

#[tokio::test]
async fn the_event_is_the_first_filter_that_matches() {
    let (server, user) = start().await;
    let hook = Receiver::answering(echo).await;
    let narrow = format!("{MESSAGES}?to=+15550100&type=SMS&type=Fax");
    let (inbound, everyone) =
        (format!("{MESSAGES}?direction=Inbound"), "/restapi/v1.0/account/1/presence?sipData=true");
    user.post(BASE, by_webhook(&[&narrow, &inbound, everyone], &hook)).await.expect(200);
    emit(&server, &format!("{MESSAGES}/instant"), json!({"n": 0})).await;
    emit(&server, MESSAGES, json!({"n": 0, "to": "+15550199", "direction": "Outbound"})).await;
    emit(&server, &format!("{PRESENCE}/line/presence"), json!({"n": 0})).await;
    emit(&server, MESSAGES, json!({"n": 1, "to": "+15550100", "type": "Fax", "direction": "Inbound"})).await;
    emit(&server, MESSAGES, json!({"n": 2, "type": "Pager"})).await;
    emit(&server, "/restapi/v1.0/account/1/extension/9/presence", json!({"n": 3, "sipData": false})).await;
    let mut got = notifications(&hook, 3).await;
    got.sort_by_key(|envelope| envelope["body"]["n"].as_u64());
    assert_eq!(column(&got, "/body/n"), json!([1, 2, 3]));
    assert_eq!(column(&got, "/event"), json!([narrow, inbound, everyone]));
}

#[tokio::test]
async fn the_reminder_filter_repeats_until_expiry() {
    let (_server, user) = start().await;
    let hook = Receiver::answering(echo).await;
    let mut request = by_webhook(&[MESSAGES, &format!("{BASE}/~?threshold=5&interval=1")], &hook);
    request["expiresIn"] = 10.into();
    let created = user.post(BASE, request).await.expect(200);
    let got = notifications(&hook, 2).await;
    assert_eq!(got[0]["event"], format!("{}?threshold=5&interval=1", path(&created)));
    assert_ne!(got[0]["uuid"], got[1]["uuid"]);
    assert!(got.iter().all(|reminder| reminder["body"]["expiresIn"].as_u64().unwrap() < 5));
}

#[tokio::test]
async fn lasting_failure_blacklists_and_a_renewal_does_not_lift_that() {
    let server = Server::builder().set("suspend_after", 0.001).start().await;
    let (user, hook) = (log_in(&server, ADMIN_KEY).await, Receiver::answering(echo).await);
    let own = path(&user.post(BASE, by_webhook(&[MESSAGES], &hook)).await.expect(200));
    hook.answer(|_| Answer::status(404));
    emit_many(&server, 0..3).await;
    let blacklisted =
        async || Some(user.get(&own).await.expect(200)).filter(|shown| shown["status"] == "Blacklisted");
    let data = eventually_some("blacklisting", blacklisted).await["blacklistedData"].take();
    assert!(text(&data["reason"]).contains("404") && text(&data["blacklistedAt"]).ends_with('Z'));
    let renewed = user.call("POST", &format!("{own}/renew")).await.expect(200);
    assert_eq!((text(&renewed["status"]), &renewed["blacklistedData"]), ("Blacklisted", &data));
}

#[tokio::test]
async fn encryption_that_cannot_be_given_is_refused() {
    let (_server, user) = start().await;
    let hook = Receiver::answering(echo).await;
    let mut plain = by_webhook(&[MESSAGES], &hook);
    plain["deliveryMode"]["encryption"] = false.into();
    let own = path(&user.post(BASE, plain.clone()).await.expect(200));
    for (mut request, object, member, value) in [
        (plain.clone(), "deliveryMode", "encryption", json!(true)),
        (plain.clone(), "deliveryType", "encryption", json!("true")),
        (plain.clone(), "deliveryMode", "encryptionAlgorithm", json!("AES")),
        (plain, "deliveryMode", "encryptionKey", json!(BASE64_STANDARD.encode([7; 16]))),
        (by_pubnub(&[MESSAGES]), "deliveryType", "encryption", json!("yes")),
        (by_pubnub(&[MESSAGES]), "deliveryMode", "encryptionAlgorithm", json!("RSA")),
        (by_pubnub(&[MESSAGES]), "deliveryMode", "encryptionKey", json!("c2hvcnQ=")),
    ] {
        request[object][member] = value;
        for reply in [user.post(BASE, request.clone()).await, user.put(&own, request).await] {
            refused(&reply, 400, "CMN-101");
            assert_eq!(reply.json()["parameterName"], format!("{object}.{member}"));
        }
    }
    assert_eq!(user.get(BASE).await.expect(200)["records"].as_array().unwrap().len(), 1);
    assert_eq!(hook.hits().all().len(), 1, "only the first create had a handshake");
}

#[tokio::test]
async fn a_change_sets_a_new_verification_token_and_refuses_a_new_destination() {
    let (server, user) = start().await;
    let (hook, other) = (Receiver::answering(echo).await, Receiver::answering(echo).await);
    let own = path(&user.post(BASE, by_webhook(&[MESSAGES], &hook)).await.expect(200));
    let malformed = [json!({"transportType": 7}), json!("PubNub")];
    let malformed = malformed.map(|mode| json!({"deliveryMode": mode}));
    for moved in [by_webhook(&[MESSAGES], &other), by_pubnub(&[MESSAGES])].into_iter().chain(malformed) {
        refused(&user.put(&own, moved).await, 400, "CMN-101");
    }
    let mut same = by_webhook(&[MESSAGES], &hook);
    same["deliveryMode"]["verificationToken"] = "new".into();
    user.put(&own, same).await.expect(200);
    emit(&server, MESSAGES, json!({})).await;
    notifications(&hook, 1).await;
    assert_eq!(hook.hits().all()[1].header("verification-token"), Some("new"));
}

#[tokio::test]
async fn an_event_without_data_has_no_body() {
    let (server, user) = start().await;
    let hook = Receiver::answering(echo).await;
    user.post(BASE, by_webhook(&[MESSAGES], &hook)).await.expect(200);
    server.publish("ringcentral", json!({"type": MESSAGES})).await;
    let batch = json!({"messages": [{"type": MESSAGES}, {"type": MESSAGES, "data": null}]});
    server.post("/topics/ringcentral/messages/batch", batch).await.expect(201);
    for envelope in notifications(&hook, 3).await {
        assert_eq!((&envelope["event"], envelope.get("body")), (&json!(MESSAGES), None));
    }
    emit(&server, MESSAGES, json!("null")).await;
    assert_eq!(notifications(&hook, 4).await[3]["body"], "null");
}
