//! Rows that are damaged, or come from a newer release, are set aside and kept.

use sea_orm::{ConnectionTrait, Statement};

use crate::kit::*;

/// Gives the first column.
async fn sql(server: &Server, statement: &str) -> Vec<String> {
    let file = || format!("sqlite://{}", server.data_dir().join("belfry.db").display());
    let url = server.setting("database_url").map_or_else(file, str::to_owned);
    let database = sea_orm::Database::connect(url).await.unwrap();
    let statement = Statement::from_string(database.get_database_backend(), statement);
    let rows = database.query_all_raw(statement).await.unwrap();
    database.close().await.unwrap();
    rows.iter().map(|row| row.try_get_by_index(0).unwrap()).collect()
}

async fn set_aside(server: &Server, table: &str) -> f64 {
    gauge(server, &format!(r#"unreadable_rows{{table="{table}"}}"#)).await
}

#[tokio::test]
async fn unreadable_subscriptions_are_named_counted_and_kept_until_they_are_repaired() {
    let (mut server, receiver) = (Server::start().await, Receiver::start().await);
    let mut hooks = Vec::new();
    for name in ["sound", "transport", "filter", "progress", "missing"] {
        let settings = json!({"name": name, "endpoint": receiver.url_at(&format!("/{name}")), "filter": {"types": ["*"]}});
        hooks.push(server.webhook("orders", &receiver, settings).await);
    }
    server.stop().await;
    let of = |name: &str| format!("subscription_id = (SELECT id FROM subscriptions WHERE name = '{name}')");
    let progress =
        sql(&server, &format!("SELECT state FROM progress WHERE {}", of("progress"))).await.remove(0);
    for damage in [
        "UPDATE subscriptions SET transport = 'pigeon' WHERE name = 'transport'",
        r#"UPDATE subscriptions SET settings = replace(settings, '"types"', '"regions"') WHERE name = 'filter'"#,
        &format!("UPDATE progress SET state = '[' WHERE {}", of("progress")),
        &format!("DELETE FROM progress WHERE {}", of("missing")),
    ] {
        sql(&server, damage).await;
    }

    server.start_again().await;
    server.publish("orders", json!({"data": 1})).await;
    hooks[0].drained().await;
    assert_eq!(set_aside(&server, "subscriptions").await, 4.0);
    for hook in &hooks[1..] {
        assert!(hook.get("").await.problem(503).contains("cannot read"));
        assert_eq!(hook.patch(json!({"description": "new"})).await.status, 503);
        let hex = hook.id.strip_prefix("sub_").unwrap();
        assert!(server.logs().contains(&hex[..12]) && !server.logs().contains(hex));
    }
    let again =
        json!({"transport": "webhook", "name": "transport", "endpoint": receiver.url_at("/transport")});
    assert!(server.post("/topics/orders/subscriptions", again).await.status >= 500);
    assert_eq!(receiver.hits().all().len(), 1);

    for repair in [
        "UPDATE subscriptions SET transport = 'webhook' WHERE transport = 'pigeon'",
        r#"UPDATE subscriptions SET settings = replace(settings, '"regions"', '"types"')"#,
        &format!("UPDATE progress SET state = '{progress}' WHERE state = '['"),
        "DELETE FROM subscriptions WHERE name = 'missing'",
    ] {
        sql(&server, repair).await;
    }
    assert!(receiver.wait(4).await.iter().all(|hit| hit.position() == Some(0)));
    eventually("none to be set aside", async || set_aside(&server, "subscriptions").await == 0.0).await;
}

#[tokio::test]
async fn an_unreadable_topic_keeps_its_messages_subscriptions_notices_and_events() {
    let (mut server, receiver) = (Server::start().await, Receiver::answering(|_| Answer::hang()).await);
    let (puller, alerts) =
        (server.puller("orders", json!({})).await, server.puller("belfry.events", json!({})).await);
    server.publish("orders", json!({"data": "kept"})).await;
    server.webhook("orders", &receiver, json!({"skip_confirmation": false})).await;
    receiver.hits().wait(1, "requests to confirm", |_| true).await;
    server.kill().await;
    sql(&server, r#"UPDATE topics SET settings = replace(settings, '"sql"', '"tape"')"#).await;
    sql(&server, "UPDATE notices SET due_at = 0").await;

    server.start_again().await;
    assert_eq!(set_aside(&server, "topics").await, 2.0);
    assert!(server.logs().contains("default/orders"));
    assert_eq!(server.post("/topics/orders/messages", json!({"data": 1})).await.status, 503);
    assert_eq!(server.put("/topics/orders", json!({})).await.status, 503);
    assert_eq!(puller.get("").await.status, 503);
    // This one raises an event.
    let other = Receiver::start().await;
    let hook = server.webhook("other", &other, json!({})).await;
    server.publish("other", json!({"data": 1})).await;
    other.wait(1).await;
    let postponed = async || sql(&server, "SELECT kind FROM notices WHERE due_at = 0").await.is_empty();
    eventually("the notice to be looked at", postponed).await;
    assert_eq!(sql(&server, "SELECT kind FROM notices").await.len(), 1);

    sql(&server, r#"UPDATE topics SET settings = replace(settings, '"tape"', '"sql"')"#).await;
    eventually("the repair", async || set_aside(&server, "topics").await == 0.0).await;
    eventually("the subscription", async || puller.get("").await.status == 200).await;
    assert_eq!(column(&puller.pull(10).await, "/message/data"), json!(["kept"]));
    eventually("the event", async || json!(alerts.pull(10).await).to_string().contains(&hook.id)).await;
}

#[tokio::test]
async fn an_unreadable_key_admits_nobody_and_an_unreadable_template_hides_no_other() {
    let mut server = Server::start().await;
    server.topic("orders", json!({})).await;
    let sound = server.key(json!({"role": "publish"})).await;
    let role = server.key(json!({"role": "admin", "name": "role"})).await;
    let filter = server.key(json!({"role": "publish", "filter": {"types": ["a"]}})).await;
    for variant in ["default", "sms"] {
        server.put(&format!("/templates/note/{variant}"), json!({"content": variant})).await.expect(201);
    }
    server.stop().await;
    sql(&server, "UPDATE api_keys SET rights = replace(rights, 'admin', 'auditor') WHERE NOT root").await;
    sql(&server, r#"UPDATE api_keys SET rights = replace(rights, '"types"', '"regions"')"#).await;
    sql(&server, "UPDATE templates SET variant = 'fax' WHERE variant = 'sms'").await;

    server.start_again().await;
    for key in [role, filter] {
        assert_eq!(key.post("/topics/orders/messages", json!({"data": 1})).await.status, 401);
        let (id, _) = key.token().unwrap().split_once('.').unwrap();
        assert_eq!(server.delete(&format!("/keys/{id}")).await.status, 503);
    }
    sound.post("/topics/orders/messages/template", json!({"template": "note"})).await.expect(201);
    assert_eq!(column(&server.list("/templates").await, "/variant"), json!(["default"]));
    assert_eq!((set_aside(&server, "api_keys").await, set_aside(&server, "templates").await), (2.0, 1.0));
    assert_eq!(sql(&server, "SELECT id FROM api_keys").await.len(), 4);
}

#[tokio::test]
async fn an_unreadable_root_key_stops_no_start_and_can_be_replaced() {
    let mut server = Server::start().await;
    let admin = server.key(json!({"role": "admin"})).await;
    server.stop().await;
    sql(&server, "UPDATE api_keys SET rights = '[' WHERE root").await;
    server.unset("admin_key");
    server.start_again().await;
    admin.get("/topics").await.expect(200);
    assert_eq!(server.with_token(ADMIN_KEY).get("/topics").await.status, 401);
    assert_eq!(sql(&server, "SELECT rights FROM api_keys WHERE root").await, ["["]);

    server.set("admin_key", ADMIN_KEY);
    server.restart().await;
    assert_eq!(set_aside(&server, "api_keys").await, 0.0);
}

#[tokio::test]
async fn an_unreadable_dsps_webhook_stops_neither_the_start_nor_its_channel() {
    let receiver = Receiver::start().await;
    let rules = json!([{"pattern": "room", "webhooks": [{"url": receiver.url()}]}]);
    let mut server = Server::builder().set("dsps_channels", rules).start().await;
    let client = server.visitor().with_token(ADMIN_KEY);
    client.put("/channel/room/message/a", json!(1)).await.expect(200);
    server.stop().await;
    sql(&server, "UPDATE subscriptions SET transport = 'pigeon'").await;
    server.start_again().await;
    server.visitor().with_token(ADMIN_KEY).put("/channel/room/message/b", json!(2)).await.expect(200);
    assert_eq!(sql(&server, "SELECT transport FROM subscriptions").await, ["pigeon"]);
}

#[tokio::test]
async fn a_column_of_the_wrong_type_costs_only_its_row() {
    let mut server = Server::builder().sqlite().unset("cached_subscriptions").start().await;
    server.put("/projects/shop", json!({})).await.expect(201);
    let (sound, _) = (server.puller("orders", json!({})).await, server.puller("other", json!({})).await);
    server.puller("orders", json!({"name": "damaged"})).await;
    server.stop().await;
    for (table, name) in [("projects", "shop"), ("topics", "other"), ("subscriptions", "damaged")] {
        sql(&server, &format!("UPDATE {table} SET created_at = 'soon' WHERE name = '{name}'")).await;
    }
    server.start_again().await;
    server.publish("orders", json!({"data": 1})).await;
    assert_eq!(sound.pull(10).await.len(), 1);
    for table in ["projects", "topics", "subscriptions"] {
        assert_eq!(set_aside(&server, table).await, 1.0, "{table}");
    }
}
