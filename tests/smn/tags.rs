use super::*;

fn by_name(smn: &Smn, method: &str, path: &str) -> Call {
    smn.call(method, &format!("/smn_topic/{path}")).header("x-smn-resourceid-type", "name")
}

#[tokio::test]
async fn tags_are_set_replaced_and_deleted() {
    let server = Server::start().await;
    let smn = Smn::of(&server).await;
    let tags = format!("/smn_topic/{}/tags", text(&smn.get(TOPIC).await.expect(200)["topic_id"]));
    let act =
        |action, list: Value| smn.post(&format!("{tags}/action"), json!({"action": action, "tags": list}));
    smn.post(&tags, json!({"tag": {"key": "a", "value": "old"}})).await.expect(204);
    act("create", json!([{"key": "a", "value": "1"}, {"key": "b"}, {"key": "action"}])).await.expect(204);
    act("delete", json!([{"key": "b"}, {"key": "absent"}])).await.expect(204);
    smn.delete(&format!("{tags}/action")).await.expect(204);

    refused(smn.delete(&format!("{tags}/b")).await, 404, "SMN.0000");
    refused(act("create", json!([{"key": "c"}, {"key": "c"}])).await, 400, "SMN.0038");
    refused(act("create", json!([{"key": "c"}, {"key": ""}])).await, 400, "SMN.0038");
    refused(act("create", json!([{"key": "c", "value": "v".repeat(257)}])).await, 400, "SMN.0038");
    refused(act("create", (0..20).map(|n| json!({"key": n.to_string()})).collect()).await, 400, "SMN.0038");
    refused(act("rename", json!([])).await, 400, "SMN.0000");
    refused(smn.get("/smn_topic/orders/tags").await, 404, "SMN.0006");
    let kept = by_name(&smn, "GET", "orders/tags").await.expect(200);
    assert_eq!(kept, json!({"tags": [{"key": "a", "value": "1"}]}));
}

#[tokio::test]
async fn topics_are_found_by_their_tags() {
    let server = Server::start().await;
    let smn = Smn::of(&server).await;
    for (name, tags) in [
        ("one", json!([{"key": "a", "value": "1"}])),
        ("both", json!([{"key": "a", "value": "2"}, {"key": "b", "value": "1"}])),
    ] {
        smn.post("/notifications/topics", json!({"name": name})).await.expect(201);
        let act = by_name(&smn, "POST", &format!("{name}/tags/action"));
        act.json(json!({"action": "create", "tags": tags})).await.expect(204);
    }
    let all = json!({"tags": [{"key": "a", "values": ["1", "2"]}, {"key": "b", "values": ["1"]}]});
    assert_eq!(smn.get("/smn_topic/tags").await.expect(200), all);

    let (search, terms) =
        ("/smn_topic/resource_instances/action", json!([{"key": "a", "values": []}, {"key": "b"}]));
    for (mut query, count, names) in [
        (json!({"tags": terms}), 1, json!(["both"])),
        (json!({"tags": [{"key": "a", "values": ["1", "3"]}]}), 1, json!(["one"])),
        (json!({"tags_any": terms}), 2, json!(["both", "one"])),
        (json!({"not_tags": terms}), 2, json!(["one", "orders"])),
        (json!({"not_tags_any": terms}), 1, json!(["orders"])),
        (json!({"without_any_tag": true}), 1, json!(["orders"])),
        (json!({"matches": [{"key": "resource_name", "value": "one"}]}), 1, json!(["one"])),
        (json!({"offset": "1", "limit": "1"}), 3, json!(["one"])),
    ] {
        query["action"] = json!("filter");
        let found = smn.post(search, query.clone()).await.expect(200);
        assert_eq!(column(&items(&found["resources"]), "/resource_name"), names, "{query}");
        query["action"] = json!("count");
        assert_eq!(smn.post(search, query).await.expect(200), json!({"total_count": count}));
    }
    refused(smn.post(search, json!({"action": "filter", "limit": "1001"})).await, 400, "SMN.0015");
}
