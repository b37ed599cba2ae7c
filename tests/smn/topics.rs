use super::*;

#[tokio::test]
async fn the_root_gives_versions_unless_html_is_wanted() {
    let server = Server::start().await;
    let version = server.visitor().get("/v2").await.expect(200)["version"].take();
    assert_eq!((&version["id"], &version["links"][0]["href"]), (&json!("v2"), &json!(server.url() + "/v2")));
    assert_eq!(server.visitor().get("/").await.expect(200), json!({"versions": [version]}));
    let page = server.visitor().get("/").header("accept", "text/html,*/*;q=0.8").await;
    assert_eq!((page.status, page.header("location")), (303, Some("console")));
}

#[tokio::test]
async fn topics_are_created_once_listed_changed_and_deleted() {
    let server = Server::builder().set("smn_max_topics", 3).set("smn_region", "eu-de").start().await;
    let smn = Smn::of(&server).await;
    let create = |body| smn.post("/notifications/topics", body);
    let made =
        create(json!({"name": "Bills", "display_name": "The Shop", "enterprise_project_id": "7"})).await;
    assert_eq!(made.expect(201)["topic_urn"], "urn:smn:eu-de:default:Bills");
    server.topic("native.one", json!({})).await;
    create(json!({"name": "Bills", "display_name": "Another"})).await.expect(200);
    refused(create(json!({"name": "fourth"})).await, 403, "SMN.0004");

    let names = async |query: &str| {
        let list = smn.get(&format!("/notifications/topics?{query}")).await.expect(200);
        json!([list["topic_count"], column(&items(&list["topics"]), "/name")])
    };
    assert_eq!(names("").await, json!([3, ["native.one", "Bills", "orders"]]));
    assert_eq!(names("offset=1&limit=1").await, json!([3, ["Bills"]]));
    assert_eq!(names("offset=9").await, json!([3, []]));
    let bills = smn.get("/notifications/topics/urn%3Asmn%3Aany%3Adefault%3ABills").await.expect(200);
    assert_eq!((text(&bills["topic_id"]).len(), text(&bills["create_time"]).len()), (32, 20));
    let by_id = format!("topic_id={}", text(&bills["topic_id"]));
    for query in
        ["name=Bills", "fuzzy_name=bil", "fuzzy_display_name=e+shop", "enterprise_project_id=7", &by_id]
    {
        assert_eq!(names(query).await, json!([1, ["Bills"]]), "{query}");
    }

    smn.put(TOPIC, json!({"display_name": "Orders"})).await.expect(200);
    assert_eq!(smn.get(TOPIC).await.expect(200)["display_name"], "Orders");
    smn.delete(TOPIC).await.expect(200);
    for call in [smn.get(TOPIC), smn.delete(TOPIC), smn.put(TOPIC, json!({"display_name": ""}))] {
        refused(call.await, 404, "SMN.0006");
    }
    refused(smn.publish(json!({"message": "hi"})).await, 404, "SMN.0006");
}

#[tokio::test]
async fn bad_requests_get_smns_errors_and_make_nothing() {
    let server = Server::start().await;
    let smn = Smn::of(&server).await;
    let topics = "/notifications/topics";
    for name in [json!(null), json!("_a"), json!("a.b"), json!("a".repeat(256))] {
        refused(smn.post(topics, json!({"name": name})).await, 400, "SMN.0002");
    }
    refused(smn.post(topics, json!({"name": "a", "display_name": "é".repeat(97)})).await, 400, "SMN.0003");
    for body in ["", "{", r#"["a", null, null]"#, r#"{"name": 1}"#] {
        refused(smn.call("POST", topics).body(body).await, 400, "SMN.0000");
    }
    for query in ["limit=0", "limit=101", "offset=-1", "limit=x"] {
        refused(smn.get(&format!("{topics}?{query}")).await, 400, "SMN.0015");
    }
    refused(smn.get(&format!("{topics}/orders")).await, 400, "SMN.0005");
    refused(smn.get(&format!("{topics}/%FF")).await, 400, "SMN.0000");
    refused(smn.get(&format!("{TOPIC}/logtanks")).await, 404, "APIG.0101");
    refused(smn.call("PATCH", TOPIC).await, 405, "APIG.0101");
    assert_eq!(smn.get(topics).await.expect(200)["topic_count"], 1);
}

#[tokio::test]
async fn an_introduction_is_kept_and_an_access_policy_refused() {
    let server = Server::start().await;
    let smn = Smn::of(&server).await;
    let path = |rest: &str| format!("{TOPIC}/attributes{rest}");
    let set = |name: &str, value: &str| smn.put(&path(name), json!({"value": value}));
    let read = async |query| smn.get(&path(query)).await.expect(200)["attributes"].take();
    for everything in ["", "/introduction"] {
        set("/introduction", "From the shop").await.expect(200);
        smn.delete(&path("/access_policy")).await.expect(200);
        refused(set("/introduction", &"a".repeat(121)).await, 403, "SMN.0047");
        refused(set("/access_policy", r#"{"Statement":[{"Effect":"Deny"}]}"#).await, 400, "SMN.0048");
        assert_eq!(read("?name=introduction").await, json!({"introduction": "From the shop"}));
        smn.delete(&path(everything)).await.expect(200);
        assert_eq!(read("").await, json!({"introduction": "", "access_policy": ""}));
    }
    refused(set("/colour", "red").await, 400, "SMN.0046");
    refused(smn.get(&path("?name=colour")).await, 400, "SMN.0046");
    refused(smn.delete(&path("/colour")).await, 404, "SMN.0045");
}
