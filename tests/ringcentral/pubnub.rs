use aws_lc_rs::cipher::{AES_128, DecryptionContext, PaddedBlockDecryptingKey, UnboundCipherKey};

use super::*;
use crate::kit::{column, pause};

fn legacy(server: &Server, mode: &Value, channels: &str, after: &Value) -> Call {
    server.visitor().get(&format!("/subscribe/{}/{channels}/0/{}", text(&mode["subscriberKey"]), text(after)))
}

async fn poll(server: &Server, mode: &Value, after: &Value) -> Value {
    legacy(server, mode, text(&mode["address"]), after).await.expect(200)
}

fn decrypt(mode: &Value, payload: &Value) -> Value {
    let bytes = |value| BASE64_STANDARD.decode(text(value)).unwrap();
    let key = UnboundCipherKey::new(&AES_128, &bytes(&mode["encryptionKey"])).unwrap();
    let (cipher, mut sealed) = (PaddedBlockDecryptingKey::ecb_pkcs7(key).unwrap(), bytes(payload));
    serde_json::from_slice(cipher.decrypt(&mut sealed, DecryptionContext::None).unwrap()).unwrap()
}

#[tokio::test]
async fn polls_go_by_timetoken_and_consume_nothing() {
    let (mut server, user) = start().await;
    let created = user.post(BASE, by_pubnub(&[MESSAGES])).await.expect(200);
    let mode = &created["deliveryMode"];
    assert!(mode["encryption"] == false && mode.get("encryptionKey").is_none());
    assert!(created["expiresIn"].as_u64().unwrap() <= 900);
    let first = poll(&server, mode, &json!("0")).await;
    assert_eq!((&first[0], text(&first[1]).len()), (&json!([]), 17));

    let (waited, ()) = tokio::join!(poll(&server, mode, &first[1]), emit_many(&server, 0..150));
    assert_eq!(waited[0][0]["body"], 0);
    server.crash_and_restart().await;
    let (mut bodies, mut after) = (Vec::new(), first[1].clone());
    while bodies.len() < 150 {
        let mut reply = poll(&server, mode, &after).await;
        assert!(text(&reply[1]) > text(&after));
        bodies.append(reply[0].as_array_mut().unwrap());
        after = reply[1].take();
    }
    assert_eq!(column(&bodies, "/body"), (0..150).collect::<Value>());
}

#[tokio::test]
async fn presence_forces_encryption_and_one_poll_serves_several_channels() {
    let (server, user) = start().await;
    let plain = user.post(BASE, by_pubnub(&[MESSAGES])).await.expect(200)["deliveryMode"].take();
    let created = user.post(BASE, by_pubnub(&[MESSAGES])).await.expect(200);
    let sealed =
        user.put(&path(&created), by_pubnub(&[MESSAGES, PRESENCE])).await.expect(200)["deliveryMode"].take();
    assert_eq!(
        json!([sealed["encryptionAlgorithm"], sealed["address"]]),
        json!(["AES", created["deliveryMode"]["address"]])
    );
    assert_eq!(user.put(&path(&created), json!({})).await.expect(200)["deliveryMode"], sealed);
    let mut asked = by_pubnub(&[MESSAGES]);
    asked["deliveryMode"]["encryption"] = "true".into();
    assert_eq!(user.post(BASE, asked).await.expect(200)["deliveryMode"]["encryption"], true);

    let both = format!("{},{}", text(&plain["address"]), text(&sealed["address"]));
    let v2 = format!("/v2/subscribe/{}/{both}/0?uuid=reader", text(&plain["subscriberKey"]));
    let after = server.visitor().get(&v2).await.expect(200)["t"]["t"].take();
    emit(&server, MESSAGES, json!({"n": 1})).await;
    let reply = server.visitor().get(&format!("{v2}&tt={}", text(&after))).await.expect(200);
    let on =
        |mode: &Value| reply["m"].as_array().unwrap().iter().find(|m| m["c"] == mode["address"]).unwrap();
    assert_eq!(on(&plain)["d"]["body"], json!({"n": 1}));
    assert_eq!(decrypt(&sealed, &on(&sealed)["d"])["body"], json!({"n": 1}));
    assert_eq!(on(&plain)["p"], reply["t"]);
    assert_eq!(text(&legacy(&server, &plain, &both, &after).await.expect(200)[2]).len(), both.len());
}

#[tokio::test]
async fn every_way_to_ask_for_encryption_encrypts() {
    let (server, user) = start().await;
    let key = BASE64_STANDARD.encode("sixteen own byte");
    let mut modes = Vec::new();
    for (object, member, value) in [
        ("deliveryType", "encryption", json!(true)),
        ("deliveryMode", "encryption", json!(true)),
        ("deliveryMode", "encryptionAlgorithm", json!("AES")),
    ] {
        let mut request = by_pubnub(&[MESSAGES]);
        request[object][member] = value.clone();
        modes.push(user.post(BASE, request).await.expect(200)["deliveryMode"].take());
        for (method, rest) in [("PUT", ""), ("POST", "/renew")] {
            let own = path(&user.post(BASE, by_pubnub(&[MESSAGES])).await.expect(200));
            let asked = user.call(method, &format!("{own}{rest}")).json(json!({object: {member: value}}));
            let mode = asked.await.expect(200)["deliveryMode"].take();
            // A client may send back what it was shown, or say nothing.
            for again in [mode.clone(), json!({"transportType": "PubNub"})] {
                assert_eq!(
                    user.put(&own, json!({"deliveryMode": again})).await.expect(200)["deliveryMode"],
                    mode
                );
            }
            refused(&user.put(&own, json!({"deliveryMode": {"encryptionKey": key}})).await, 400, "CMN-101");
            user.delete(&own).await.expect(204);
            assert_eq!(mode["encryption"], true);
        }
    }
    let mut request = by_pubnub(&[MESSAGES]);
    request["deliveryMode"]["encryptionKey"] = key.clone().into();
    modes.push(user.post(BASE, request).await.expect(200)["deliveryMode"].take());
    assert_eq!(modes[3]["encryptionKey"], key);
    let own = path(&user.post(BASE, by_pubnub(&[MESSAGES])).await.expect(200));
    modes.push(
        user.put(&own, json!({"deliveryMode": {"encryption": true}})).await.expect(200)["deliveryMode"]
            .take(),
    );

    let after = poll(&server, &modes[0], &json!("0")).await[1].take();
    emit(&server, MESSAGES, json!({"n": 1})).await;
    for mode in &modes {
        assert_eq!(decrypt(mode, &poll(&server, mode, &after).await[0][0])["body"], json!({"n": 1}));
    }
}

#[tokio::test]
async fn a_change_turns_encryption_off_only_if_it_says_so_and_no_filter_forces_it() {
    let (server, user) = start().await;
    let created = user.post(BASE, by_pubnub(&[PRESENCE])).await.expect(200);
    let (own, off) = (path(&created), json!({"encryption": false}));
    for (change, encrypted) in [
        (json!({"deliveryMode": off}), true),
        (json!({"eventFilters": [MESSAGES]}), true),
        (json!({"deliveryMode": off, "deliveryType": {"encryption": true}}), true),
        (json!({"deliveryMode": {"encryptionAlgorithm": "None"}}), false),
        (json!({"eventFilters": [PRESENCE], "deliveryMode": off}), true),
        (json!({"eventFilters": [MESSAGES], "deliveryMode": off}), false),
    ] {
        let reply = user.put(&own, change.clone()).await.expect(200);
        assert_eq!(reply["deliveryMode"]["encryption"], encrypted, "{change}");
    }
    let mode = &created["deliveryMode"];
    let after = poll(&server, mode, &json!("0")).await[1].take();
    emit(&server, PRESENCE, json!({"n": 1})).await;
    emit(&server, MESSAGES, json!({"n": 2})).await;
    assert_eq!(poll(&server, mode, &after).await[0][0]["body"], json!({"n": 2}));
    refused(&user.put(&own, json!({"deliveryMode": {"address": "another_channel"}})).await, 400, "CMN-101");
}

#[tokio::test]
async fn a_wrong_or_deleted_channel_is_silent() {
    let (server, user) = start().await;
    let created = user.post(BASE, by_pubnub(&[MESSAGES])).await.expect(200);
    let (mode, gone) = (&created["deliveryMode"], user.post(BASE, by_pubnub(&[MESSAGES])).await.expect(200));
    let after = poll(&server, mode, &json!("0")).await[1].take();
    emit(&server, MESSAGES, json!({})).await;
    user.delete(&path(&gone)).await.expect(204);
    let channels = format!("{}x,{},nothing", text(&mode["address"]), text(&gone["deliveryMode"]["address"]));
    tokio::select! {
        reply = legacy(&server, mode, &channels, &after) => panic!("{}", reply.text()),
        () = async { poll(&server, mode, &after).await; pause(0.5).await } => {}
    }
    legacy(&server, mode, "any", &json!("soon")).await.expect(400);
}

#[tokio::test]
async fn reminders_come_through_the_channel_once_each() {
    let (server, user) = start().await;
    let mut request = by_pubnub(&[MESSAGES, &format!("{BASE}/~?threshold=5&interval=1")]);
    request["expiresIn"] = 10.into();
    let mode = user.post(BASE, request).await.expect(200)["deliveryMode"].take();
    let first = poll(&server, &mode, &poll(&server, &mode, &json!("0")).await[1]).await;
    let second = poll(&server, &mode, &first[1]).await;
    assert!(first[0][0]["body"]["expiresIn"].as_u64().unwrap() < 5);
    assert_ne!(first[0][0]["uuid"], second[0][0]["uuid"]);
}

#[tokio::test]
async fn the_small_routes_answer() {
    let server = Server::start().await;
    let visitor = server.visitor();
    assert_eq!(visitor.get("/time/0").await.expect(200)[0].as_u64().unwrap().to_string().len(), 17);
    let presence = "/v2/presence/sub-key/key/channel/any";
    assert_eq!(visitor.get(&format!("{presence}/heartbeat")).await.expect(200)["service"], "Presence");
    assert_eq!(visitor.get(&format!("{presence}/leave")).await.expect(200)["action"], "leave");
    assert!(visitor.get("/subscribe/key/any/app.receive/0").await.text().starts_with("app.receive([[],\""));
    visitor.get("/subscribe/key/any/not%20a%20name/0").await.expect(400);
}
