//! `belfry copy-database`.

use std::process::Output;

use super::*;

async fn copy(source: &Server, postgres: &Postgres) -> (bool, String) {
    let mut command = tokio::process::Command::from(source.command());
    let Output { status, stdout, stderr } =
        command.args(["copy-database", "--to", &postgres.url(), "--json"]).output().await.unwrap();
    (status.success(), String::from_utf8([stdout, stderr].concat()).unwrap())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn a_stopped_installation_moves_to_postgresql_whole() {
    let postgres = Postgres::start().await;
    let mut old = Server::builder().sqlite().start().await;
    old.topic("orders", json!({"sensitive": true})).await;
    let key = old.key(json!({"role": "publish"})).await;
    let receiver =
        Receiver::answering(|hit| Answer::status(if hit.position() == Some(0) { 500 } else { 204 })).await;
    let hook = old.webhook("orders", &receiver, json!({"retry_delays": []})).await;
    let puller = old.puller("orders", json!({"ack_deadline": 600})).await;
    let published = old.publish_many("orders", 150).await;
    hook.drained().await;
    let leased = puller.pull_exactly(10).await;

    let (copied, said) = copy(&old, &postgres).await;
    assert!(!copied && said.contains("another"), "a running server's folder is locked: {said}");
    old.stop().await;
    let (copied, said) = copy(&old, &postgres).await;
    assert!(copied, "{said}");
    assert_eq!(serde_json::from_str::<Value>(&said).unwrap()["rows"]["messages"], 150);
    let (copied, said) = copy(&old, &postgres).await;
    assert!(!copied && said.contains("in use"), "{said}");

    let master_key = std::fs::read_to_string(old.data_dir().join("master.key")).unwrap();
    let new = node_on(&postgres).set("master_key", master_key.trim()).start().await;
    let (hook, puller) = (hook.through(&new), puller.through(&new));
    assert_eq!(column(&new.list("/topics/orders/messages").await, "/id"), column(&published, "/id"));
    assert_eq!(hook.get("/secrets").await.expect(200)["signing_secret"], hook.created["signing_secret"]);
    puller.ack(&leased).await;
    assert_eq!(puller.show().await["backlog"], 140);
    let next = new.with_token(key.token().unwrap()).publish("orders", json!({"data": "moved"})).await;
    assert_eq!(next["position"], 150);
    hook.act("/dead-letters/replay").await;
    hook.wait_list("/attempts", 2).await;
    assert_eq!(receiver.wait(152).await.len(), 152);
}
