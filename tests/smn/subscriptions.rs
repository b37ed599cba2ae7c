use super::*;

#[tokio::test]
async fn adding_is_repeatable_and_asks_again_only_while_unconfirmed() {
    let (server, hook) = (Server::start().await, Receiver::start().await);
    let smn = Smn::of(&server).await;
    let stated = json!({"protocol": "http", "endpoint": hook.url(), "remark": "O&M"});
    let urn = smn.add(stated).await.expect(201)["subscription_urn"].take();
    let request = hook.wait(1).await.remove(0);
    assert_eq!(request.header("x-smn-subscription-urn"), urn.as_str());
    pause(1.5).await;
    assert_eq!(hook.hits().all().len(), 1, "a request that was taken is not repeated");
    let again = || smn.add(json!({"protocol": "http", "endpoint": hook.url()}));
    assert_eq!(again().await.expect(200)["subscription_urn"], urn);
    hook.wait(2).await;

    let (link, visitor) = (text(&request.json()["subscribe_url"]), server.visitor());
    visitor.call("HEAD", &link).await.expect(405);
    let (without_token, _) = link.split_once("&token=").unwrap();
    for wrong in [
        without_token.into(),
        format!("{link}x"),
        link.replace("orders", "other"),
        format!("{link}&endpoint=x"),
    ] {
        refused(visitor.get(&wrong).await, 403, "SMN.0022");
    }
    assert_eq!(smn.subscriptions("?status=0").await.len(), 1);
    assert_eq!(visitor.get(&link).await.expect(200)["subscription_urn"], urn);
    again().await.expect(200);
    let listed = json!({
        "topic_urn": URN, "subscription_urn": urn, "protocol": "http", "endpoint": hook.url(),
        "remark": "O&M", "owner": "default", "status": 1, "filter_polices": [],
    });
    assert_eq!(smn.subscriptions("").await, [listed]);
}

#[tokio::test]
async fn a_bad_subscription_gets_its_own_code() {
    let (server, hook) = (Server::start().await, Receiver::start().await);
    let smn = Smn::of(&server).await;
    let add = |protocol: &str, endpoint: &str| smn.add(json!({"protocol": protocol, "endpoint": endpoint}));
    refused(add("wechat", &hook.url()).await, 400, "SMN.0011");
    refused(add("email", "ada@example.org").await, 400, "SMN.0011");
    for (protocol, endpoint) in [("https", &*hook.url()), ("http", ""), ("email", "ada"), ("sms", "555")] {
        refused(add(protocol, endpoint).await, 400, "SMN.0012");
    }
    let with = |field: &str, value: Value| {
        smn.add(json!({"protocol": "http", "endpoint": hook.url(), field: value}))
    };
    refused(with("remark", json!("é".repeat(65))).await, 400, "SMN.0017");
    for header in [
        json!({"x-": "a"}),
        json!({"x--a": "a"}),
        json!({"x_a": "a"}),
        json!({"1a": "a"}),
        json!({"X-SMN-a": "a"}),
        json!({"x-a": "a", "X-A": "b"}),
        json!({"x-a": "é"}),
        json!({"x-a": "a\r\nb: c"}),
        json!({"x-a": "a".repeat(1022)}),
        (0..11).map(|n| (format!("x-{n}"), "a")).collect(),
    ] {
        refused(with("extension", json!({"header": header})).await, 400, "SMN.0000");
    }
    refused(with("extension", json!({"header": {"host": "a"}})).await, 400, "SMN.0043");
    server.topic("secrets", json!({"sensitive": true})).await;
    let stated = json!({"protocol": "http", "endpoint": hook.url()});
    refused(
        smn.post(&format!("{}/subscriptions", TOPIC.replace("orders", "secrets")), stated).await,
        400,
        "SMN.0043",
    );
    assert!(smn.subscriptions("").await.is_empty());
    with("extension", json!({"header": {"x-a": "a".repeat(1021)}})).await.expect(201);
}

#[tokio::test]
async fn an_endpoint_that_the_guard_forbids_is_refused() {
    let (server, hook) = (Server::builder().unset("allow_networks").start().await, Receiver::start().await);
    let added = Smn::of(&server).await.add(json!({"protocol": "http", "endpoint": hook.url()})).await;
    refused(added, 403, "SMN.0069");
}

#[tokio::test]
async fn batches_report_on_each_item_and_stop_at_the_quota() {
    let server = Server::builder().set("smn_max_subscriptions", 3).start().await;
    let (smn, hook) = (Smn::of(&server).await, Receiver::start().await);
    let at = |n: usize| json!({"protocol": "http", "endpoint": hook.url_at(&format!("/{n}")), "remark": format!("No {n}")});
    refused(smn.add(json!({"subscriptions": (0..51).map(at).collect::<Value>()})).await, 400, "SMN.0043");
    let batch = json!({"subscriptions": [at(0), at(0), {"protocol": "pigeon"}, at(1), at(2), at(3)]});
    let results = items(&smn.add(batch).await.expect(201)["subscriptions_result"]);
    assert_eq!(column(&results, "/http_code"), json!([201, 200, 400, 201, 201, 403]));
    assert_eq!(results[5]["error_code"], "SMN.0007");
    refused(smn.add(at(3)).await, 403, "SMN.0007");
    smn.add(at(2)).await.expect(200);

    let urn = |index: usize| text(&results[index]["subscription_urn"]);
    let one = format!("{TOPIC}/subscriptions/{}", urn(3));
    smn.put(&one, json!({"remark": "Changed"})).await.expect(200);
    refused(smn.put(&one, json!({"remark": "a".repeat(129)})).await, 400, "SMN.0017");
    for (query, remarks) in [
        ("?protocol=http&status=0", json!(["No 0", "Changed", "No 2"])),
        ("?fuzzy_remark=no&offset=1", json!(["No 2"])),
        (&format!("?endpoint={}", hook.url_at("/0")), json!(["No 0"])),
        ("?protocol=https", json!([])),
    ] {
        assert_eq!(column(&smn.subscriptions(query).await, "/remark"), remarks, "{query}");
    }
    refused(smn.get("/notifications/subscriptions?status=9").await, 400, "SMN.0077");

    refused(smn.delete(&one.replacen("orders", "other", 1)).await, 404, "SMN.0013");
    smn.delete(&one).await.expect(200);
    refused(smn.delete(&one).await, 404, "SMN.0013");
    let named: Value =
        [urn(0), urn(3), URN.into()].iter().map(|urn| json!({"subscription_urn": urn})).collect();
    let deleted = smn.delete("/notifications/subscriptions").json(json!({"subscription_urns": named})).await;
    let deleted = items(&deleted.expect(200)["subscriptions_result"]);
    assert_eq!(column(&deleted, "/code"), json!([null, "SMN.0013", "SMN.0014"]));
    assert_eq!(smn.get(&format!("{TOPIC}/subscriptions")).await.expect(200)["subscription_count"], 1);
}

#[tokio::test]
async fn an_endpoint_beside_a_batch_is_added_once_and_a_repeat_is_200() {
    let (server, hook) = (Server::start().await, Receiver::start().await);
    let smn = Smn::of(&server).await;
    let at = |n: usize| json!({"protocol": "http", "endpoint": hook.url_at(&format!("/{n}"))});
    let beside = |top: usize, items: [usize; 2]| {
        let mut body = at(top);
        (body["remark"], body["subscriptions"]) = (json!("top"), json!(items.map(at)));
        smn.add(body)
    };
    let first = beside(0, [1, 2]).await.expect(201);
    assert_eq!(first["subscription_urn"], smn.subscriptions("").await[0]["subscription_urn"]);
    assert_eq!(beside(0, [1, 2]).await.expect(200)["subscription_urn"], first["subscription_urn"]);
    smn.add(json!({"subscriptions": [at(1), at(2)]})).await.expect(200);
    beside(3, [1, 2]).await.expect(201);
    let twice = beside(4, [1, 4]).await.expect(201);
    assert_eq!(column(&items(&twice["subscriptions_result"]), "/http_code"), json!([200, 201]));
    refused(
        smn.add(json!({"protocol": "http", "endpoint": "x", "subscriptions": [at(9)]})).await,
        400,
        "SMN.0012",
    );
    let listed = smn.subscriptions("").await;
    assert_eq!(column(&listed, "/endpoint"), column(&[0, 1, 2, 3, 4].map(at), "/endpoint"));
    assert_eq!(column(&listed, "/remark"), json!(["top", "", "", "top", "top"]));
}

#[tokio::test]
async fn members_beside_a_batch_without_an_endpoint_are_its_defaults() {
    let (server, hook) = (Server::start().await, Receiver::start().await);
    let smn = Smn::of(&server).await;
    let body = json!({
        "protocol": "http", "remark": "all", "extension": {"header": {"x-token": "t"}},
        "subscriptions": [{"endpoint": hook.url_at("/0")}, {"endpoint": hook.url_at("/1"), "remark": "own"}],
    });
    smn.add(body).await.expect(201);
    assert_eq!(column(&smn.subscriptions("").await, "/remark"), json!(["all", "own"]));
    assert!(hook.wait(2).await.iter().all(|hit| hit.header("x-token") == Some("t")));
}

#[tokio::test]
async fn leaving_is_confirmed_and_its_link_comes_back() {
    let (server, hook) = (Server::start().await, Receiver::start().await);
    let (smn, visitor) = (Smn::of(&server).await, server.visitor());
    let urn = smn.confirmed(&hook).await;
    smn.publish(json!({"message": "before"})).await.expect(200);
    let leave = text(&notifications(&hook, 1).await[0]["unsubscribe_url"]);
    visitor.call("HEAD", &leave).await.expect(405);
    refused(visitor.get(&leave.replace("orders", "other")).await, 404, "SMN.0013");
    assert_eq!(smn.subscriptions("?status=1").await.len(), 1);
    visitor.get(&leave).await.expect(200);
    visitor
        .get(&format!("/v2/notifications/subscriptions/unsubscribe?subscription_urn={urn}"))
        .await
        .expect(200);
    assert_eq!(smn.subscriptions("?status=3").await.len(), 1);

    smn.publish(json!({"message": "while away"})).await.expect(200);
    let farewell = hook.wait_type("UnsubscribeConfirmation").await.json();
    visitor.get(&text(&farewell["subscribe_url"])).await.expect(200);
    smn.publish(json!({"message": "after"})).await.expect(200);
    assert_eq!(texts(&hook, 2).await, ["after", "before"]);
}

#[tokio::test]
async fn the_id_of_another_apis_subscription_is_no_urn() {
    let (server, hook) = (Server::start().await, Receiver::start().await);
    let smn = Smn::of(&server).await;
    let native = server.webhook("orders", &hook, json!({})).await;
    let urn = format!("{URN}:{}", native.id.strip_prefix("sub_").unwrap());
    let leave = format!("/rest/v2/notifications/subscription/unsubscribe?subscription_urn={urn}");
    refused(server.visitor().get(&leave).await, 404, "SMN.0013");
    refused(smn.delete(&format!("/notifications/subscriptions/{urn}")).await, 404, "SMN.0013");
    assert!(smn.subscriptions("").await.is_empty());
    assert_eq!(native.state().await, "active");
}

#[tokio::test]
async fn a_filter_rule_is_skipped_when_its_attribute_is_absent() {
    let (server, hook) = (Server::start().await, Receiver::start().await);
    let smn = Smn::of(&server).await;
    let (urn, path) = (smn.confirmed(&hook).await, "/notifications/subscriptions/filter_polices");
    let policy =
        |urn: &str, rules: Value| json!({"polices": [{"subscription_urn": urn, "filter_polices": rules}]});
    let rule = |name: &str, values: Value| json!({"name": name, "string_equals": values});
    smn.post(path, policy(&urn, json!([rule("old", json!(["a"]))]))).await.expect(200);
    let rules = json!([rule("region", json!(["eu", "华北"]))]);
    assert_eq!(smn.put(path, policy(&urn, rules.clone())).await.expect(200)["batch_result"], json!([]));
    for bad in [
        json!([]),
        json!([rule("smn_a", json!(["a"]))]),
        json!([rule("a__b", json!(["a"]))]),
        json!([rule("a", json!(["a", "a"]))]),
        json!([rule("a", json!(["a-b"]))]),
        json!([rule("a", json!(["a"])), rule("a", json!(["b"]))]),
    ] {
        refused(smn.put(path, policy(&urn, bad)).await, 400, "SMN.0000");
    }
    let unknown = smn.put(path, policy(&format!("{URN}:{}", "0".repeat(32)), rules.clone())).await;
    assert_eq!(unknown.expect(200)["batch_result"][0]["code"], "SMN.0013");
    assert_eq!(smn.subscriptions("").await[0]["filter_polices"], rules);

    let publish = async |message: &str, name: &str, kind: &str, value: Value| {
        let attributes = json!([{"name": name, "type": kind, "value": value}]);
        smn.publish(json!({"message": message, "message_attributes": attributes})).await.expect(200)
    };
    publish("no: region", "region", "STRING", json!("us")).await;
    publish("no: protocol", "smn_protocol", "PROTOCOL", json!(["https", "sms"])).await;
    publish("absent", "size", "STRING", json!(["big"])).await;
    publish("any", "region", "STRING_ARRAY", json!(["us", "华北"])).await;
    publish("protocol", "smn_protocol", "PROTOCOL", json!(["http"])).await;
    natively(&server, &urn).drained().await;
    smn.delete(path).json(json!({"subscription_urns": [urn]})).await.expect(200);
    publish("unfiltered", "region", "STRING", json!("us")).await;
    assert_eq!(texts(&hook, 4).await, ["absent", "any", "protocol", "unfiltered"]);
}
