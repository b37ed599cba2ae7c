//! Making, using and deleting keys.

use super::*;

#[tokio::test]
async fn a_key_works_until_it_is_deleted_and_its_secret_is_shown_once() {
    let mut server = Server::start().await;
    server.topic("orders", json!({})).await;
    let key = server.post("/keys", json!({"role": "publish", "name": "shop"})).await.expect(201);
    let (id, secret) = (key["id"].as_str().unwrap(), key["secret"].as_str().unwrap());
    assert_eq!(key["token"], format!("{id}.{secret}"));
    assert_eq!(key["owner"], id);
    let shop = server.with_token(key["token"].as_str().unwrap());

    let listed = server.get("/keys").await;
    assert!(listed.items().iter().any(|item| item["id"] == id && item["name"] == "shop"));
    assert!(!listed.text().contains(secret));

    server.restart().await;
    shop.publish("orders", json!({"data": 1})).await;
    server.delete(&format!("/keys/{id}")).await.expect(204);
    shop.post("/topics/orders/messages", json!({"data": 2})).await.problem(401);
}

#[tokio::test]
async fn failed_logins_are_throttled_but_never_block_a_valid_key() {
    let server = Server::start().await;
    server.without_token().get("/topics").await.problem(401);
    for token in ["root", "root.", ".", "root.wrong", "nobody.nothing", &format!("{ADMIN_KEY}x")] {
        server.with_token(token).get("/topics").await.problem(401);
    }
    let guesser = server.with_token("root.wrong");
    let mut refusal = None;
    for _ in 0..2000 {
        refusal = Some(guesser.get("/topics").await).filter(|reply| reply.status != 401);
        if refusal.is_some() {
            break;
        }
    }
    let refusal = refusal.expect("failures are throttled");
    refusal.problem(429);
    assert!(refusal.header("retry-after").is_some());
    server.get("/topics").await.expect(200);
}

#[tokio::test]
async fn a_rate_limit_holds_back_one_key_only() {
    let server = Server::start().await;
    let slow = server.key(json!({"role": "admin", "rate_limit": 0.01})).await;
    slow.get("/topics").await.expect(200);
    let refusal = slow.get("/topics").await;
    refusal.problem(429);
    assert!(refusal.header("retry-after").unwrap().parse::<u32>().unwrap() >= 1);
    server.get("/topics").await.expect(200);
}

#[tokio::test]
async fn an_admin_makes_no_key_wider_than_itself() {
    let server = Server::start().await;
    server.put("/projects/other", json!({})).await.expect(201);
    server.topic("payroll", json!({})).await;
    let narrow =
        server.key(json!({"role": "admin", "topics": ["orders.*"], "filter": {"types": ["a.*"]}})).await;
    for wider in [
        json!({"role": "publish", "topics": ["*"]}),
        json!({"role": "publish", "topics": ["orders.eu", "payroll"]}),
        json!({"role": "subscribe", "filter": {"types": ["b"]}}),
    ] {
        narrow.post("/keys", wider).await.problem(403);
    }
    narrow.post("/keys", json!({"role": "publish", "project": "other"})).await.problem(404);
    narrow.put("/projects/third", json!({})).await.problem(403);
    narrow.delete("/keys/root").await.problem(404);

    let heir = narrow.key(json!({"role": "admin"})).await;
    heir.get("/topics/payroll").await.problem(403);
    heir.publish("orders.eu", json!({"type": "a.1", "data": 1})).await;
}

#[tokio::test]
async fn deleting_an_owners_last_key_suspends_its_subscriptions_unless_it_was_an_admins() {
    let server = Server::start().await;
    server.topic("orders", json!({})).await;
    let revoke = async |client: &Client| {
        let (id, _) = client.token().unwrap().split_once('.').unwrap();
        server.delete(&format!("/keys/{id}")).await.expect(204);
    };
    let first = server.key(json!({"role": "subscribe", "owner": "acme"})).await;
    let second = server.key(json!({"role": "subscribe", "owner": "acme"})).await;
    let admin = server.key(json!({"role": "admin"})).await;
    let customers = first.puller("orders", json!({"name": "acme"})).await;
    let admins = admin.puller("orders", json!({"name": "ours"})).await;

    revoke(&first).await;
    assert_eq!(customers.through(&second).state().await, "active");
    revoke(&second).await;
    revoke(&admin).await;
    let suspended = customers.through(&server).show().await;
    assert_eq!(suspended["state"], "suspended");
    assert!(suspended["state_reason"].as_str().unwrap().contains("key"));
    assert_eq!(admins.through(&server).state().await, "active");
    let by_token = customers.through(&server.with_token(customers.field("token")));
    by_token.post("/pull", json!({})).await.problem(409);
}

#[tokio::test]
async fn a_generated_root_key_is_shown_once_and_keeps_working() {
    let mut server = Server::builder().unset("admin_key").start().await;
    let is_key = |word: &&str| word.len() > 30 && word.split('.').count() == 2 && !word.contains('/');
    let key = server.stdout().split_whitespace().find(is_key).expect("a key in the output").to_owned();
    server.restart().await;
    server.with_token(&key).get("/keys").await.expect(200);
    assert!(!server.stdout().contains(&key) && !server.logs().contains(&key));
}
