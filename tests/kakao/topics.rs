use super::*;

#[tokio::test]
async fn a_topic_is_created_once_changed_by_mask_and_deleted_with_its_subscriptions() {
    let (server, kakao) = start().await;
    let fields = json!({"topic": {"description": "first", "messageRetentionDuration": "600s"}});
    let topic = kakao.put("/topics/a", fields.clone()).await.expect(200);
    let expected = json!({
        "id": topic["id"], "domain": "default", "project": "default", "name": "a", "description": "first",
        "messageRetentionDuration": "600s", "subscriptionCount": 0, "creator": "root",
        "createdAt": topic["createdAt"],
    });
    assert_eq!((&topic, topic["id"].as_str().unwrap().len()), (&expected, 36));
    assert!(refused(kakao.put("/topics/a", fields).await, 3).contains("duplicate topic"));

    let patch = |name: &str, mask: &str, retention: &str| {
        let topic = json!({"description": "second", "messageRetentionDuration": retention});
        kakao.call("PATCH", &format!("/topics/{name}")).json(json!({"topic": topic, "updateMask": mask}))
    };
    for (mask, retention) in
        [("", "700s"), ("description,name", "700s"), ("messageRetentionDuration", "604801s")]
    {
        refused(patch("a", mask, retention).await, 3);
    }
    refused(patch("none", "description", "").await, 5);
    assert_eq!(kakao.get("/topics/a").await, topic);
    assert_eq!(patch("a", "messageRetentionDuration", "700s").await.expect(200)["description"], "first");
    refused(patch("a", "description, messageRetentionDuration", "600s").await, 9);
    assert_eq!(server.get("/topics/a").await.expect(200)["description"], "first");
    let changed = patch("a", "description", "600s").await.expect(200);
    assert_eq!([&changed["description"], &changed["messageRetentionDuration"]], ["second", "700s"]);
    kakao.topic("Default-Topic").await;
    patch("Default-Topic", "messageRetentionDuration", "2678400s").await.expect(200);

    kakao.subscribe("s", "a", json!({})).await;
    assert_eq!(kakao.call("DELETE", "/topics/a").await.expect(200)["subscriptionCount"], 1);
    for (method, path) in [("GET", "/topics/a"), ("DELETE", "/topics/a"), ("GET", "/subscriptions/s")] {
        refused(kakao.call(method, path).await, 5);
    }
    for retention in ["599s", "-600s", "soon", "600x", "1e3s"] {
        refused(kakao.put("/topics/a", json!({"topic": {"messageRetentionDuration": retention}})).await, 3);
    }
    refused(kakao.call("PUT", "/topics/a").body("{").await, 3);
    refused(kakao.call("GET", "/topics/a").await, 5);
}

#[tokio::test]
async fn lists_are_paged_by_name_and_survive_deletes() {
    let (server, kakao) = start().await;
    for name in ["c", "a", "b"] {
        kakao.topic(name).await;
        kakao.subscribe(name, "t", json!({})).await;
    }
    server.puller("t", json!({})).await;
    let mut tokens = Vec::new();
    for (path, member, pointer) in [
        ("/topics", "topics", "/name"),
        ("/subscriptions", "subscriptions", "/name"),
        ("/topics/t/subscriptions", "subscriptions", ""),
    ] {
        let page = kakao.get(&format!("{path}?pageSize=2&pageToken=")).await;
        assert_eq!(column(page[member].as_array().unwrap(), pointer), json!(["a", "b"]));
        tokens.push(format!("{path}?pageSize=2&pageToken={}", page["nextPageToken"].as_str().unwrap()));
        for query in ["pageSize=-1", "pageSize=x", "pageToken=bogus"] {
            refused(kakao.call("GET", &format!("{path}?{query}")).await, 3);
        }
    }
    kakao.call("DELETE", "/subscriptions/b").await.expect(200);
    let topics = kakao.get(&tokens[0]).await;
    assert_eq!(column(topics["topics"].as_array().unwrap(), "/subscriptionCount"), json!([0, 2]));
    assert_eq!(topics["nextPageToken"], "");
    assert_eq!(kakao.get(&tokens[1]).await["subscriptions"][0]["name"], "c");
    assert_eq!(kakao.get(&tokens[2]).await, json!({"subscriptions": ["c"], "nextPageToken": ""}));
}

#[tokio::test]
async fn a_batch_with_one_bad_message_stores_none() {
    let (server, kakao) = start().await;
    let attributes =
        |count, size| -> Value { (0..count).map(|n: u32| (n.to_string(), "v".repeat(size))).collect() };
    for bad in [
        json!({"data": "message-2"}),
        json!({}),
        json!({"data": encoded(vec![1; (1 << 20) + 1])}),
        json!({"attributes": {"kakaocloud": "v"}}),
        json!({"attributes": {"": "v"}}),
        json!({"attributes": {"k": 1}}),
        json!({"attributes": attributes(1, 0)}),
        json!({"attributes": attributes(1, 1025)}),
        json!({"attributes": attributes(101, 1)}),
        json!({"attributes": attributes(61, 1024)}),
    ] {
        refused(kakao.post("/topics/t/publish", json!({"messages": [{"data": "aGk="}, bad]})).await, 3);
    }
    for count in [0, 101] {
        refused(
            kakao.post("/topics/t/publish", json!({"messages": vec![json!({"data": "aGk="}); count]})).await,
            3,
        );
    }
    refused(kakao.post("/topics/none/publish", json!({"messages": [{"data": "aGk="}]})).await, 5);
    assert!(server.list("/topics/t/messages").await.is_empty());
    kakao.publish("t", &[vec![1; 1 << 20]]).await;
}

#[tokio::test]
async fn any_domain_id_is_taken_and_repeated() {
    let (server, kakao) = start().await;
    let ours = Kakao::new(&server, ADMIN_KEY, "4f2c9a/projects/default");
    assert_eq!(ours.topic("u").await["domain"], "4f2c9a");
    assert_eq!(ours.subscribe("s", "t", json!({})).await["domain"], "4f2c9a");
    assert_eq!(ours.get("/topics").await["topics"][0]["domain"], "4f2c9a");
    assert_eq!(ours.get("/subscriptions").await["subscriptions"][0]["domain"], "4f2c9a");
    assert_eq!(kakao.get("/subscriptions/s").await["domain"], "default");
}

#[tokio::test]
async fn an_attributes_key_is_counted_in_characters() {
    let (server, kakao) = start().await;
    let key = "한".repeat(256);
    let filtered = server.puller("t", json!({"filter": {"attributes": {&key: "v"}}})).await;
    let publish =
        |key: &str| kakao.post("/topics/t/publish", json!({"messages": [{"attributes": {key: "v"}}]}));
    assert!(refused(publish(&format!("{key}a")).await, 3).contains("256 characters"));
    publish(&key).await.expect(200);
    assert_eq!(filtered.pull(1).await[0]["message"]["attributes"], json!({key: "v"}));
}

#[tokio::test]
async fn keys_keep_to_their_project_role_and_topics() {
    let (server, kakao) = start().await;
    server.put("/projects/other", json!({})).await.expect(201);
    refused(kakao.client.get("/topics").await, 7);
    refused(Kakao::new(&server, "root.wrong", "default/projects/default").call("GET", "/topics").await, 7);
    refused(kakao.call("GET", "/queues").await, 5);
    refused(kakao.call("GET", "/topics/t/publish").await, 5);
    assert_eq!(Kakao::new(&server, ADMIN_KEY, "default/projects/other").topic("t").await["project"], "other");

    let publisher = Kakao::with_key(&server, json!({"role": "publish"})).await;
    publisher.publish("t", &["hi"]).await;
    refused(publisher.put("/topics/u", json!({})).await, 7);
    refused(publisher.create("s", "t", json!({})).await, 7);
    refused(Kakao::new(&server, &publisher.token, "default/projects/other").call("GET", "/topics").await, 5);

    kakao.topic("u").await;
    kakao.subscribe("roots", "t", json!({})).await;
    let subscriber = Kakao::with_key(&server, json!({"role": "subscribe", "topics": ["t"]})).await;
    subscriber.subscribe("own", "t", json!({})).await;
    refused(subscriber.create("s", "u", json!({})).await, 7);
    refused(subscriber.post("/subscriptions/roots/pull", json!({"maxMessages": 1})).await, 5);
    assert_eq!(subscriber.get("/topics/t/subscriptions").await["subscriptions"], json!(["own"]));
    let hook = Receiver::start().await;
    refused(subscriber.create("s", "t", json!({"pushConfig": {"pushEndpoint": hook.url()}})).await, 7);

    server.topic("secret", json!({"sensitive": true})).await;
    assert!(refused(kakao.create("s", "secret", json!({})).await, 3).contains("sensitive"));
}
