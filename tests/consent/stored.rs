//! Rows as another release leaves them, whether older or newer.

use super::*;
use crate::releases::folder::{Opened, query, releases};

/// Runs a statement that must change exactly one row.
async fn change_one(server: &Server, statement: &str) {
    assert_eq!(query(server, &format!("{statement} RETURNING 'changed'")).await.len(), 1, "{statement}");
}

fn row_of(sub: &Sub) -> String {
    format!("id = '{}'", sub.id.strip_prefix("sub_").unwrap())
}

#[tokio::test]
async fn members_from_a_newer_release_outlast_a_rewrite() {
    const FIRST: &str = r#""later":{"exact":1.10}"#;
    const NESTED: &str = r#""later_too":[1]"#;
    let mut server = Server::start().await;
    let sub = server.puller("orders", json!({"description": "old", "expires_in": 3600})).await;
    server.stop().await;
    let add = |column: &str| format!("'{{{FIRST},' || substr({column}, 2)");
    let nest =
        |text: String, name: &str| format!(r#"replace({text}, '"{name}":{{', '"{name}":{{{NESTED},')"#);
    let (life, settings) = (nest(add("life"), "facts"), nest(add("settings"), "own"));
    change_one(&server, &format!("UPDATE subscriptions SET life = {life}, settings = {settings}")).await;
    change_one(&server, &format!("UPDATE topics SET settings = {}", add("settings"))).await;
    server.start_again().await;

    sub.post("/renew", json!({"expires_in": 7200})).await.expect(200);
    sub.patch(json!({"description": ""})).await.expect(200);
    sub.act("/pause").await;
    server.put("/topics/orders", json!({"description": "new"})).await.expect(200);
    server.restart().await;
    let shown = sub.show().await;
    assert_eq!(
        json!([shown["state"], shown["description"], shown["expires_in"]]),
        json!(["paused", "", 7200])
    );
    for text in
        query(&server, "SELECT life FROM subscriptions UNION ALL SELECT settings FROM subscriptions").await
    {
        assert!(text.contains(FIRST) && text.contains(NESTED), "{text}");
    }
    let topic = query(&server, "SELECT settings FROM topics").await.remove(0);
    assert!(topic.contains(FIRST) && topic.contains("new"), "{topic}");
}

#[tokio::test]
async fn a_row_that_missed_an_opt_out_or_a_deleted_key_is_sent_nothing() {
    const GRACE: &str = "grace@example.org";
    let (mut server, sink) = with_mail(Server::builder()).await;
    server.subscribe("old", vouched(ADA)).await;
    press(&server, &mail_to(&server, &sink, "old", ADA, "hello").await.unsubscribe_link()).await.expect(200);
    let ada = server.subscribe("news", vouched(ADA)).await;
    server.subscribe("news", vouched(GRACE)).await;
    let key = server.key(json!({"role": "subscribe", "owner": "acme"})).await;
    let puller = key.puller("news", json!({})).await;

    // The running server is not told, so only a check at the moment of sending can find this.
    change_one(&server, "UPDATE opt_outs SET scope = 'default/news'").await;
    mail_to(&server, &sink, "news", GRACE, "not for Ada").await;
    ada.becomes("cancelled").await;
    assert_eq!(sink.to(ADA).len(), 1);

    // Someone who has left a topic may be asked about it again, unless they have blocked everything.
    let asked =
        server.subscribe("news", json!({"transport": "email", "endpoint": ADA, "name": "again"})).await;
    assert_eq!(asked.state().await, "pending");
    server.stop().await;
    change_one(&server, "UPDATE opt_outs SET scope = '*'").await;
    change_one(&server, "DELETE FROM api_keys WHERE owner = 'acme'").await;
    server.start_again().await;
    assert_eq!(asked.state().await, "cancelled");
    puller.through(&server.with_token(puller.field("token"))).post("/pull", json!({})).await.problem(409);
    let life = format!("SELECT life FROM subscriptions WHERE {}", row_of(&puller));
    eventually("the row to say so", async || query(&server, &life).await[0].contains("suspended")).await;
}

#[tokio::test]
async fn a_suspension_by_the_first_release_outlasts_a_new_endpoint_if_a_key_was_its_cause() {
    let old = &mut Opened::copy_of(&first_release()).await;
    let (revoked, failed, paused) =
        (old.subscription("webhook"), old.subscription("gone-410"), old.subscription("dead-500"));
    old.server.stop().await;
    let (active, suspended) = (
        r#""state":"active","reason":null"#,
        r#""state":"suspended","reason":"The last key of its owner was deleted.""#,
    );
    let revoke =
        format!("UPDATE subscriptions SET owner = 'gone', life = replace(life, '{active}', '{suspended}')");
    change_one(&old.server, &format!("{revoke} WHERE {}", row_of(&revoked))).await;
    old.server.start_again().await;
    for (sub, state) in [(revoked, "suspended"), (failed, "active"), (paused, "paused")] {
        let moved = json!({"endpoint": old.receiver.url_at("/moved"), "skip_confirmation": true});
        assert_eq!(sub.patch(moved).await.expect(200)["state"], state);
    }
}

#[tokio::test]
async fn links_of_the_first_release_outlast_their_subscription_and_open_nothing_new() {
    let old = Opened::copy_of(&first_release()).await;
    old.subscription("email").delete("").await.expect(204);
    let again = old.root.subscribe("orders", vouched(ADA)).await;
    press(&old.server, old.held("unsubscribe link")).await.expect(200);
    assert_eq!(again.state().await, "cancelled");

    // Such a reading link has only a position. The message there is now not for its reader.
    old.subscription("sealed email").patch(json!({"filter": {"types": ["other"]}})).await.expect(200);
    for (upgraded_at, status) in [(0_u64, 410), (9_000_000_000, 200)] {
        query(&old.server, &format!("UPDATE seaql_migrations SET applied_at = {upgraded_at}")).await;
        old.visitor.get(old.held("read link")).await.expect(status);
    }
}

fn first_release() -> std::path::PathBuf {
    releases().into_iter().find(|path| path.iter().any(|part| part == "0.1.0")).unwrap()
}
