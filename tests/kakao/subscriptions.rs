use super::*;

#[tokio::test]
async fn a_subscription_has_defaults_a_name_unique_in_the_project_and_changes_by_mask() {
    let (_server, kakao) = start().await;
    let topic = kakao.topic("u").await;
    let created = kakao.subscribe("s", "u", json!({"pushConfig": {"pushEndpoint": ""}})).await;
    let mut expected = json!({
        "id": created["id"], "name": "s", "domain": "default", "project": "default", "topicId": topic["id"],
        "topic": "u", "ackDeadlineSeconds": 10, "messageRetentionDuration": "604800s",
        "maxDeliveryAttempt": -1, "status": "ACTIVE", "subscriptionType": "PULL",
        "unprocessedMessageCount": 0, "creator": "root", "createdAt": created["createdAt"],
    });
    assert_eq!(created, expected);
    refused(kakao.create("s", "t", json!({})).await, 3);
    refused(kakao.create("other", "none", json!({})).await, 5);

    let fields =
        json!({"ackDeadlineSeconds": "30", "messageRetentionDuration": 600, "maxDeliveryAttempt": 5});
    for mask in ["", "topic", "ackDeadlineSeconds,", "ackDeadlineSeconds,pushConfig.nothing"] {
        refused(kakao.patch("s", mask, fields.clone()).await, 3);
    }
    refused(kakao.patch("s", "ackDeadlineSeconds,pushConfig.pushEndpoint", fields.clone()).await, 9);
    let half_bad = json!({"ackDeadlineSeconds": 30, "maxDeliveryAttempt": 0});
    refused(kakao.patch("s", "ackDeadlineSeconds,maxDeliveryAttempt", half_bad).await, 3);
    assert_eq!(kakao.get("/subscriptions/s").await, expected);

    expected["ackDeadlineSeconds"] = 30.into();
    expected["messageRetentionDuration"] = "600s".into();
    assert_eq!(
        kakao.patch("s", "ackDeadlineSeconds,messageRetentionDuration", fields).await.expect(200),
        expected
    );
    assert_eq!(kakao.call("DELETE", "/subscriptions/s").await.expect(200), expected);
    refused(kakao.call("DELETE", "/subscriptions/s").await, 5);
}

#[tokio::test]
async fn a_value_out_of_range_creates_nothing() {
    let (_server, kakao) = start().await;
    kakao.put("/topics/short", json!({"topic": {"messageRetentionDuration": "700s"}})).await.expect(200);
    let hook = Receiver::start().await;
    let storage = |name: &str, value: Value| {
        let mut config = json!({"bucket": "b"});
        config[name] = value;
        json!({"objectStorageConfig": config})
    };
    for fields in [
        json!({"ackDeadlineSeconds": 9}),
        json!({"ackDeadlineSeconds": 601}),
        json!({"ackDeadlineSeconds": 10.5}),
        json!({"maxDeliveryAttempt": 101}),
        json!({"maxDeliveryAttempt": -2}),
        json!({"messageRetentionDuration": "599s"}),
        json!({"messageRetentionDuration": "701s"}),
        json!({"filter": "a = 1"}),
        json!({"pushConfig": {"pushEndpoint": "ftp://127.0.0.1/"}}),
        json!({"pushConfig": {"pushEndpoint": hook.url(), "pushBatchSize": 101}}),
        json!({"pushConfig": {"pushEndpoint": hook.url()}, "objectStorageConfig": {"bucket": "b"}}),
        storage("bucket", json!("")),
        storage("bucket", json!("..")),
        storage("bucket", json!("a/b")),
        storage("exportIntervalMinutes", json!(11)),
        storage("channelCount", json!(11)),
        storage("filePrefix", json!("/a")),
        storage("filePrefix", json!("a//b")),
        storage("filePrefix", json!("../../")),
        storage("filePrefix", json!("a*")),
        storage("filePrefix", json!("a".repeat(201))),
        storage("fileSuffix", json!("/../a")),
        storage("fileSuffix", json!("a/")),
        storage("fileSuffix", json!("#1")),
    ] {
        refused(kakao.create("s", "short", fields).await, 3);
    }
    refused(kakao.put("/subscriptions/s", json!({"subscription": {}})).await, 3);
    assert_eq!(kakao.get("/subscriptions").await, json!({"subscriptions": [], "nextPageToken": ""}));
}

#[tokio::test]
async fn max_delivery_attempt_counts_retries_and_reads_back_as_it_was_set() {
    let (server, kakao) = start().await;
    let hook = Receiver::start().await;
    let pull = kakao.subscribe("pull", "t", json!({})).await;
    let push = kakao.subscribe("push", "t", json!({"pushConfig": {"pushEndpoint": hook.url()}})).await;
    for retries in [1, 100] {
        for name in ["pull", "push"] {
            let changed = kakao.patch(name, "maxDeliveryAttempt", json!({"maxDeliveryAttempt": retries}));
            assert_eq!(changed.await.expect(200)["maxDeliveryAttempt"], retries);
        }
        assert_eq!(server.get(&native_path(&pull)).await.expect(200)["max_attempts"], retries + 1);
        let delays = server.get(&native_path(&push)).await.expect(200)["retry_delays"].take();
        assert_eq!(delays.as_array().unwrap().len(), retries);
    }
}
