//! Topics, and the conventions that every route shares.

use super::*;

#[tokio::test]
async fn put_creates_and_then_changes_only_what_it_states() {
    let server = Server::start().await;
    let created = server.topic("orders", json!({"description": "From the shop"})).await;
    assert_eq!(created["retention"].as_f64(), Some(604_800.0));
    assert_eq!((&created["sensitive"], &created["log"]), (&json!(false), &json!("sql")));

    let changed = server.put("/topics/orders", json!({"retention": null})).await.expect(200);
    assert_eq!((&changed["retention"], &changed["description"]), (&Value::Null, &json!("From the shop")));
    server.put("/topics/orders", json!({"sensitive": true, "description": "No"})).await.problem(409);
    assert_eq!(server.put("/topics/orders", json!({"sensitive": false})).await.expect(200), changed);
    assert_eq!(server.get("/topics/orders").await.expect(200), changed);
}

#[tokio::test]
async fn concurrent_puts_make_one_topic() {
    let server = Server::start().await;
    let replies = join_all((0..20).map(|_| server.put("/topics/orders", json!({})).into_future())).await;
    assert_eq!(tally(&replies), [(200, 19), (201, 1)]);
}

#[tokio::test]
async fn deleting_a_topic_takes_its_messages_and_subscriptions_along() {
    let mut server = Server::start().await;
    let sub = server.puller("orders", json!({})).await;
    server.publish_many("orders", 3).await;
    server.delete("/topics/orders").await.expect(204);
    server.get("/topics/orders").await.problem(404);
    sub.get("").await.problem(404);

    server.publish("orders", json!({"data": "anew"})).await;
    server.restart().await;
    assert_eq!(column(&server.list("/topics/orders/messages").await, "/data"), json!(["anew"]));
    assert_eq!(server.list("/subscriptions").await.len(), 0);
}

#[tokio::test]
async fn names_are_case_sensitive_text_and_lists_come_in_pages() {
    let server = Server::start().await;
    for name in ["orders", "Orders", "größe", "a%2Fb", "it's%20100%25", &"x".repeat(255)] {
        server.topic(name, json!({})).await;
    }
    for name in ["a%0Ab", "a%00b", &"x".repeat(256)] {
        server.put(&format!("/topics/{name}"), json!({})).await.problem(422);
    }
    assert_eq!(server.get("/topics?limit=2").await.items().len(), 2);
    let listed = server.list("/topics?limit=2").await;
    let mut names: Vec<_> = listed.iter().map(|topic| topic["name"].as_str().unwrap()).collect();
    names.retain(|name| !name.starts_with("belfry."));
    names.sort_unstable();
    assert_eq!(names, ["Orders", "a/b", "größe", "it's 100%", "orders", &"x".repeat(255)]);
}

#[tokio::test]
async fn bodies_are_json_whatever_their_label_and_faults_are_named() {
    let server = Server::start().await;
    let put = |body: &'static str| {
        server.call("PUT", "/topics/orders").header("content-type", "text/plain").body(body)
    };
    put("{\"description\":").await.problem(400);
    assert!(put(r#"{"retension":5}"#).await.problem(422).contains("retension"));
    assert!(put(r#"{"retention":"long"}"#).await.problem(422).contains("retention"));
    put(r#"{"retention":-1}"#).await.problem(422);
    put(r#"{"retention":1e300}"#).await.problem(422);
    put(r#"{"log":"jetstream"}"#).await.problem(422);
    server.get("/topics/orders").await.problem(404);
    assert_eq!(put("\u{feff}{\"retention\":90.5}").await.expect(201)["retention"], 90.5);

    server.get("/nothing-here").await.problem(404);
    server.get("/subscriptions/nonsense").await.problem(404);
    server.get("/topics?limit=many").await.problem(422);
}
