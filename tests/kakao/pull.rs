use super::*;

async fn settle(kakao: &Kakao, route: &str, body: Value) -> Value {
    kakao.post(&format!("/subscriptions/s/{route}"), body).await.expect(200)
}

#[tokio::test]
async fn leases_and_acks_survive_a_crash_and_bad_ids_fail_alone() {
    let (mut server, kakao) = start().await;
    kakao.publish("t", &["before"]).await;
    kakao.subscribe("s", "t", json!({"ackDeadlineSeconds": 600})).await;
    kakao.subscribe("other", "t", json!({})).await;
    let messages =
        json!({"messages": [{"data": "aGk=", "attributes": {"k": "v"}}, {"attributes": {"k": "w"}}]});
    let ids = kakao.post("/topics/t/publish", messages).await.expect(200)["messageIds"].take();
    let got = kakao.pull("s", "30s").await;
    assert_eq!(column(&got, "/message/messageId"), ids);
    assert_eq!(column(&got, "/message/data"), json!(["aGk=", ""]));
    assert_eq!(column(&got, "/message/attributes"), json!([{"k": "v"}, {"k": "w"}]));
    assert_eq!(column(&got, "/deliveryAttempt"), json!([1, 1]));

    let foreign = kakao.pull("other", "30s").await[1]["ackId"].take();
    let reply = settle(&kakao, "acknowledge", json!({"ackIds": ["bogus", got[0]["ackId"], foreign]})).await;
    let failures = reply["failure"].as_array().unwrap();
    assert_eq!(column(failures, "/ackID"), json!(["bogus", foreign]));
    assert_eq!(column(failures, "/error/code"), json!([3, 3]));

    server.crash_and_restart().await;
    let kakao = Kakao::of(&server);
    assert_eq!((kakao.backlog("s").await, kakao.pull("s", "100ms").await), (json!(1), vec![]));
    let reply = settle(&kakao, "acknowledge", json!({"ackIds": column(&got, "/ackId")})).await;
    assert_eq!(column(reply["failure"].as_array().unwrap(), "/ackId"), json!([got[0]["ackId"]]));
    assert_eq!(kakao.backlog("s").await, 0);
}

#[tokio::test]
async fn skip_gives_a_message_back_until_its_attempts_are_used() {
    let (server, kakao) = start().await;
    let created =
        kakao.subscribe("s", "t", json!({"maxDeliveryAttempt": "1", "ackDeadlineSeconds": 600})).await;
    let (got, _) = tokio::join!(kakao.pull("s", "30s"), async {
        pause(0.2).await;
        kakao.publish("t", &["hi"]).await
    });
    let reply =
        settle(&kakao, "modifyAckDeadline", json!({"ackIds": [got[0]["ackId"], "x"], "action": "Extend"}))
            .await;
    assert_eq!(
        [&reply["success"][0]["ackID"], &reply["failure"][0]["ackID"]],
        [&got[0]["ackId"], &json!("x")]
    );
    let reissued = &reply["success"][0]["reissuedAckID"];
    settle(&kakao, "modifyAckDeadline", json!({"ackIds": [reissued], "ackAction": "SKIP"})).await;
    let again = kakao.pull("s", "30s").await;
    assert_eq!((&again[0]["message"], &again[0]["deliveryAttempt"]), (&got[0]["message"], &json!(2)));
    assert_eq!(
        settle(&kakao, "acknowledge", json!({"ackIds": [reissued]})).await["failure"][0]["ackID"],
        *reissued
    );
    settle(&kakao, "modifyAckDeadline", json!({"ackIds": [again[0]["ackId"]], "action": "skip"})).await;
    assert_eq!((kakao.pull("s", "0s").await, kakao.backlog("s").await), (vec![], json!(0)));
    let dead = server.list(&format!("{}/dead-letters", native_path(&created))).await;
    assert_eq!(column(&dead, "/cause"), json!(["max_attempts"]));
}

#[tokio::test]
async fn a_message_returns_after_its_deadline_unless_that_is_extended() {
    let (server, kakao) = start().await;
    let path = native_path(&kakao.subscribe("s", "t", json!({"ackDeadlineSeconds": 600})).await);
    kakao.publish("t", &["a", "b"]).await;
    let got = kakao.pull("s", "30s").await;
    // Only the native API accepts such a short deadline. Extending sets the deadline from now.
    server.patch(&path, json!({"ack_deadline": 0.2})).await.expect(200);
    settle(&kakao, "modifyAckDeadline", json!({"ackIds": [got[1]["ackId"]], "action": "extend"})).await;
    assert_eq!(column(&kakao.pull("s", "30s").await, "/message/data"), json!([encoded("b")]));
}

#[tokio::test]
async fn seek_brings_back_what_was_acknowledged_and_skips_ahead() {
    let (_server, kakao) = start().await;
    kakao.publish("t", &["older"]).await;
    kakao.subscribe("s", "t", json!({})).await;
    pause(0.01).await;
    kakao.publish("t", &["a", "b"]).await;
    let got = kakao.pull("s", "30s").await;
    settle(&kakao, "acknowledge", json!({"ackIds": column(&got, "/ackId")})).await;
    for (time, data) in [
        (&got[0]["message"]["publishTime"], &["a", "b"][..]),
        (&json!("2006-01-02T15:04:05+09:00"), &["older", "a", "b"]),
        (&json!("2200-01-02T15:04:05+09:00"), &[]),
    ] {
        assert_eq!(
            settle(&kakao, "seek", json!({"time": time})).await["unprocessedMessageCount"],
            data.len()
        );
        let expected: Value = data.iter().map(encoded).collect();
        assert_eq!(column(&kakao.pull("s", "0s").await, "/message/data"), expected);
    }
}

#[tokio::test]
async fn a_bad_request_leases_and_settles_nothing() {
    let (_server, kakao) = start().await;
    kakao.subscribe("s", "t", json!({})).await;
    kakao.publish("t", &["a"]).await;
    for (route, body) in [
        ("pull", json!({})),
        ("pull", json!({"maxMessages": 0})),
        ("pull", json!({"maxMessages": 101})),
        ("pull", json!({"maxMessages": 1, "waitTime": "31s"})),
        ("pull", json!({"maxMessages": 1, "waitTime": "-1s"})),
        ("pull", json!({"maxMessages": 1, "waitTime": "long"})),
        ("acknowledge", json!({"ackIds": []})),
        ("modifyAckDeadline", json!({"ackIds": ["x"]})),
        ("modifyAckDeadline", json!({"ackIds": ["x"], "action": "drop"})),
        ("seek", json!({"time": "yesterday"})),
        ("seek", json!({})),
    ] {
        refused(kakao.post(&format!("/subscriptions/s/{route}"), body).await, 3);
    }
    refused(kakao.post("/subscriptions/none/pull", json!({"maxMessages": 1})).await, 5);
    refused(kakao.call("POST", "/subscriptions/s/export/stop").await, 9);
    assert_eq!(column(&kakao.pull("s", "1.5s").await, "/deliveryAttempt"), json!([1]));
}

#[tokio::test]
async fn json_text_and_binary_cross_to_and_from_the_native_api() {
    let (server, kakao) = start().await;
    kakao.subscribe("s", "t", json!({})).await;
    let sent: [&[u8]; 4] = [br#" {"b":1.10, "a":1}"#, br#""quoted""#, b"{not json", b"\xff\0"];
    kakao.publish("t", &sent).await;
    let envelopes = server.list("/topics/t/messages").await;
    let data: Vec<_> = envelopes.iter().map(|envelope| &envelope["data"]).collect();
    assert_eq!(json!(data), json!([{"a": 1, "b": 1.1}, "\"quoted\"", "{not json", null]));
    assert_eq!(envelopes[3]["data_base64"], encoded(sent[3]));

    server.publish("t", json!({"data": "a\nb"})).await;
    server.publish("t", json!({"data": [1]})).await;
    server
        .call("POST", "/topics/t/messages/raw")
        .header("content-type", "image/png")
        .body(sent[3])
        .await
        .expect(201);
    let expected: Value = sent.into_iter().chain([&b"a\nb"[..], b"[1]", sent[3]]).map(encoded).collect();
    assert_eq!(column(&kakao.pull("s", "30s").await, "/message/data"), expected);
}
