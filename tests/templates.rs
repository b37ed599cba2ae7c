//! Message templates in the native API.

use crate::kit::*;

#[tokio::test]
async fn templates_are_put_listed_and_deleted() {
    let server = Server::start().await;
    let put =
        |path: &str, content: &str| server.put(&format!("/templates/{path}"), json!({"content": content}));
    put("sent/sms", "old").await.expect(201);
    put("sent/sms", "{n} by {carrier}").await.expect(200);
    put("sent/default", "{n}").await.expect(201);
    put("paid/default", "{n}").await.expect(201);
    for (path, content) in [("sent/fax", "a"), ("_sent/sms", "a"), ("sent/sms", ""), ("sent/sms", "\0")] {
        put(path, content).await.problem(422);
    }
    assert_eq!(server.get("/templates/sent/sms").await.expect(200)["variables"], json!(["n", "carrier"]));
    assert_eq!(column(&server.list("/templates?limit=2").await, "/name"), json!(["paid", "sent", "sent"]));
    assert_eq!(column(&server.list("/templates?name=sent").await, "/variant"), json!(["default", "sms"]));

    for settings in [json!({"role": "publish"}), json!({"role": "admin", "topics": ["orders"]})] {
        let key = server.key(settings).await;
        key.put("/templates/sent/sms", json!({"content": "mine"})).await.problem(403);
        key.delete("/templates/sent/sms").await.problem(403);
    }
    server.put("/projects/other", json!({})).await.expect(201);
    server
        .key(json!({"role": "admin", "project": "other"}))
        .await
        .get("/templates/sent/sms")
        .await
        .problem(404);
    server.delete("/templates/sent/sms").await.expect(204);
    server.get("/templates/sent/sms").await.problem(404);
}

#[tokio::test]
async fn a_template_fills_each_variant_and_values_stay_text() {
    let sink = SmtpSink::start().await;
    let server = Server::builder().smtp(&sink).start().await;
    let ada = json!({"transport": "email", "endpoint": "ada@example.org", "skip_confirmation": true});
    server.subscribe("orders", ada).await;
    let publisher = server.key(json!({"role": "publish"})).await;
    let publish = |values: Value| {
        let message = json!({"template": "sent", "values": values, "type": "order.sent", "subject": "Sent"});
        publisher.post("/topics/orders/messages/template", message).header("idempotency-key", "order-7")
    };
    let values = json!({"name": "<b>{name}</b>"});
    publish(values.clone()).await.problem(404);
    server.put("/templates/sent/email_html", json!({"content": "<p>{name}</p>"})).await.expect(201);
    publish(values.clone()).await.problem(409);
    server.put("/templates/sent/default", json!({"content": "Dear {name}"})).await.expect(201);
    assert!(publish(json!({})).await.problem(422).contains("`name`"));
    assert_eq!(publish(values.clone()).await.expect(201), publish(values).await.expect(200));

    let mail = sink.wait("ada@example.org", 1).await.remove(0);
    assert!(mail.text().starts_with("Dear <b>{name}</b>"));
    assert!(mail.part("text/html").unwrap().starts_with("<p>&lt;b&gt;{name}&lt;/b&gt;</p>"));
    assert_eq!(column(&server.list("/topics/orders/messages").await, "/type"), json!(["order.sent"]));
}
