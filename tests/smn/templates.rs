use super::*;

const TEMPLATES: &str = "/notifications/message_template";

fn create(smn: &Smn, name: &str, protocol: Option<&str>, content: &str) -> Call {
    smn.post(TEMPLATES, json!({"message_template_name": name, "protocol": protocol, "content": content}))
}

#[tokio::test]
async fn a_subscriber_gets_its_protocols_template_or_else_the_default() {
    let (server, hook) = (Server::start().await, Receiver::start().await);
    let smn = Smn::of(&server).await;
    smn.confirmed(&hook).await;
    let id = create(&smn, "sent", Some("http"), "old").await.expect(201)["message_template_id"].take();
    let one = format!("{TEMPLATES}/{}", text(&id));
    let publish =
        || smn.publish(json!({"message_template_name": "sent", "tags": {"n": "7"}, "message": "loses"}));
    refused(publish().await, 404, "SMN.0076");
    create(&smn, "sent", None, "Order {n}").await.expect(201);
    smn.put(&one, json!({"content": r#"{"n": {n}, "by": "{carrier}"}"#})).await.expect(200);
    assert_eq!(smn.get(&one).await.expect(200)["tag_names"], json!(["n", "carrier"]));
    for (query, protocols) in [
        ("", json!(["http", "default"])),
        ("?protocol=http", json!(["http"])),
        ("?message_template_name=x", json!([])),
    ] {
        let listed = items(&smn.get(&format!("{TEMPLATES}{query}")).await.expect(200)["message_templates"]);
        assert_eq!(column(&listed, "/protocol"), protocols);
    }
    publish().await.expect(200);
    smn.delete(&one).await.expect(200);
    refused(smn.get(&one).await, 404, "SMN.0027");
    publish().await.expect(200);
    assert_eq!(texts(&hook, 2).await, ["Order 7", r#"{"n": 7, "by": ""}"#]);
}

#[tokio::test]
async fn templates_have_their_limits() {
    let server = Server::start().await;
    let smn = Smn::of(&server).await;
    refused(create(&smn, "a b", None, "a").await, 400, "SMN.0032");
    refused(create(&smn, "a", Some("pigeon"), "a").await, 400, "SMN.0011");
    refused(create(&smn, "a", None, "").await, 400, "SMN.0024");
    refused(create(&smn, "a", None, &"{a}".repeat(257)).await, 403, "SMN.0075");
    refused(smn.get(&format!("{TEMPLATES}/1")).await, 400, "SMN.0031");
    for n in 0..100 {
        create(&smn, &n.to_string(), None, "{a}").await.expect(201);
    }
    refused(create(&smn, "0", None, "a").await, 400, "SMN.0025");
    refused(create(&smn, "100", None, "a").await, 400, "SMN.0044");
    for tags in [json!({"a": "v".repeat(1025)}), json!({"n".repeat(22): "v"})] {
        refused(smn.publish(json!({"message_template_name": "0", "tags": tags})).await, 400, "SMN.0038");
    }
}
