use super::*;

fn data_of(hits: &[Hit]) -> Vec<Value> {
    hits.iter().map(|hit| column(hit.json()["messages"].as_array().unwrap(), "/data")).collect()
}

#[tokio::test]
async fn what_waits_goes_in_batches_and_a_new_endpoint_keeps_the_position() {
    let (_server, kakao) = start().await;
    let (hook, next) = (Receiver::start().await, Receiver::start().await);
    let config = json!({"pushEndpoint": hook.url(), "pushBatchSize": 3});
    assert_eq!(kakao.subscribe("s", "t", json!({"pushConfig": config})).await["subscriptionType"], "PUSH");
    let ids = kakao.publish("t", &["a", "b", "c", "d"]).await;
    let hits = hook.wait(2).await;
    assert_eq!(data_of(&hits), [json!(["YQ==", "Yg==", "Yw=="]), json!(["ZA=="])]);
    let body = hits[0].json();
    assert_eq!([&body["subscription"], &body["topic"]], ["s", "t"]);
    assert_eq!(body["messages"][0]["messageId"], ids[0]);
    eventually("the backlog to drain", async || kakao.backlog("s").await == 0).await;
    refused(kakao.post("/subscriptions/s/pull", json!({"maxMessages": 1})).await, 9);

    let moved =
        kakao.patch("s", "pushConfig.pushEndpoint", json!({"pushConfig": {"pushEndpoint": next.url()}}));
    let moved = moved.await.expect(200);
    assert_eq!((&moved["status"], &moved["pushConfig"]["pushBatchSize"]), (&json!("ACTIVE"), &json!(3)));
    kakao.publish("t", &["e"]).await;
    assert_eq!(data_of(&next.wait(1).await), [json!(["ZQ=="])]);
}

#[tokio::test]
async fn only_the_listed_statuses_acknowledge_and_attempts_are_limited() {
    let (server, kakao) = start().await;
    let mut statuses = [203, 410].into_iter();
    let hook = Receiver::answering(move |_| Answer::status(statuses.next().unwrap_or(200))).await;
    let fields =
        json!({"pushConfig": {"pushEndpoint": hook.url(), "pushBatchSize": 2}, "maxDeliveryAttempt": 1});
    let created = kakao.subscribe("s", "t", fields).await;
    assert_eq!(created["maxDeliveryAttempt"], 1);
    kakao.publish("t", &["a", "b"]).await;
    let dead = format!("{}/dead-letters", native_path(&created));
    eventually("two dead letters", async || server.list(&dead).await.len() == 2).await;
    assert_eq!(data_of(&hook.messages()), [json!(["YQ==", "Yg=="]), json!(["YQ==", "Yg=="])]);
    assert_eq!(kakao.get("/subscriptions/s").await["status"], "ACTIVE");
}

#[tokio::test]
async fn unlimited_attempts_outlast_the_list_of_delays() {
    let (server, kakao) = start().await;
    let mut failures = 0..4;
    let hook = Receiver::answering(move |_| Answer::status(failures.next().map_or(204, |_| 500))).await;
    let path =
        native_path(&kakao.subscribe("s", "t", json!({"pushConfig": {"pushEndpoint": hook.url()}})).await);
    server.patch(&path, json!({"retry_delays": [0.01]})).await.expect(200);
    kakao.publish("t", &["a"]).await;
    hook.wait(5).await;
    eventually("the backlog to drain", async || kakao.backlog("s").await == 0).await;
    assert!(server.list(&format!("{path}/dead-letters")).await.is_empty());
}

#[tokio::test]
async fn an_unwrapped_push_is_the_data_alone_with_metadata_in_headers_if_asked() {
    let (_server, kakao) = start().await;
    let hook = Receiver::start().await;
    let config = json!({"pushEndpoint": hook.url(), "pushBatchSize": 5, "unwrapPayload": true});
    kakao.subscribe("s", "t", json!({"pushConfig": config})).await;
    kakao.publish("t", &[&b"\xff\0"[..], b"{}"]).await;
    let hits = hook.wait(2).await;
    assert_eq!(
        (&hits[0].body[..], hits[0].header("content-type")),
        (&b"\xff\0"[..], Some("application/octet-stream"))
    );
    assert_eq!((&hits[1].body[..], hits[1].header("content-type")), (&b"{}"[..], Some("application/json")));
    assert_eq!(hits[0].header("x-pubsub-message-id"), None);

    kakao
        .patch("s", "pushConfig.writeMetadata", json!({"pushConfig": {"writeMetadata": true}}))
        .await
        .expect(200);
    let messages = json!({"messages": [{"data": "aGk=", "attributes": {"Host": "a\r\nb", "k": "한"}}]});
    let ids = kakao.post("/topics/t/publish", messages).await.expect(200);
    let hit = &hook.wait(3).await[2];
    assert_eq!(hit.header("x-pubsub-message-id"), ids["messageIds"][0].as_str());
    assert_eq!(hit.header("x-pubsub-attributes"), Some("Host=a%0D%0Ab&k=%ED%95%9C"));
}
