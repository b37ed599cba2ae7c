//! The commands that measure and remove data.

use super::*;
use crate::operator::{project, rows};

#[tokio::test]
async fn a_deleted_projects_space_goes_back_to_the_disk() {
    let mut server = Server::start().await;
    let kept = server.puller("orders", json!({})).await;
    server.publish("orders", json!({"data": "kept"})).await;
    let shop = project(&server, "shop").await;
    for _ in 0..4 {
        // Random, so that PostgreSQL cannot compress it.
        let data: Vec<u8> = (0..1 << 20).map(|_| rand::random()).collect();
        shop.call("POST", "/topics/photos/messages/raw").body(data).await.expect(201);
    }
    server.publish("orders", json!({"data": "kept too"})).await;
    let usage = belfry(&server, "topics usage --project shop --json").await.json();
    assert!(usage[0]["topic"] == "photos" && usage[0]["bytes"].as_u64() > Some(4 << 20), "{usage}");

    belfry(&server, "projects delete shop").await.fails(2, "--yes");
    belfry(&server, "projects delete shop --yes").await.ok();
    belfry(&server, "projects delete shop --yes").await.fails(5, "no such project");
    eventually("the messages to go", async || rows(&server, "messages").await == 2).await;

    belfry(&server, "compact").await.fails(6, "is running");
    server.stop().await;
    let sizes = belfry(&server, "compact --json").await.json();
    let [before, after] = ["bytes_before", "bytes_after"].map(|name| sizes[name].as_u64().unwrap());
    assert!(before > after + (3 << 20), "{sizes}");
    if !on_postgres() {
        assert_eq!(fs::metadata(server.data_dir().join("belfry.db")).unwrap().len(), after);
    }
    server.start_again().await;
    assert_eq!(column(&kept.pull_exactly(2).await, "/message/data"), json!(["kept", "kept too"]));
}

#[tokio::test]
async fn erase_asks_first_and_counts_the_subscriptions() {
    let (server, hook) = (Server::start().await, Receiver::start().await);
    let sub = server.webhook("orders", &hook, json!({})).await;
    belfry(&server, &format!("erase {}", hook.url())).await.fails(2, "--yes");
    assert_eq!(sub.state().await, "active");
    assert!(
        belfry(&server, &format!("erase {} --yes", hook.url())).await.ok().contains("had 1 subscription.")
    );
    sub.get("").await.problem(404);
}
