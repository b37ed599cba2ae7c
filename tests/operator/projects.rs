//! Deleting a project.

use super::*;

const TABLES: [&str; 14] = [
    "records",
    "projects",
    "api_keys",
    "templates",
    "topics",
    "log_heads",
    "messages",
    "held_messages",
    "subscriptions",
    "progress",
    "notices",
    "attempts",
    "settlements",
    "dead_letters",
];

async fn counts(server: &Server) -> Vec<(&'static str, i64)> {
    let mut counts = Vec::new();
    for table in TABLES {
        counts.push((table, rows(server, table).await));
    }
    counts
}

/// Gives the project a row in every table, and more dead letters than one batch deletes.
async fn fill(client: &Client, dead_letters: usize) -> Sub {
    client.put("/templates/welcome/default", json!({"content": "Hello"})).await.expect(201);
    let hook = Receiver::answering(|_| Answer::status(500)).await;
    let failing = client.webhook("alerts", &hook, json!({"retry_delays": []})).await;
    client.publish("alerts", json!({"data": 1})).await;
    failing.wait_list("/dead-letters", 1).await;
    let puller = client.puller("orders", json!({})).await;
    client.publish_many("orders", dead_letters).await;
    for leased in puller.pull_exactly(dead_letters).await.chunks(1000) {
        puller
            .post("/nack", json!({"receipts": column(leased, "/receipt"), "action": "park"}))
            .await
            .expect(200);
    }
    puller
}

#[tokio::test]
async fn a_deleted_project_leaves_nothing_but_its_opt_outs_and_touches_no_other() {
    let sink = SmtpSink::start().await;
    let server = Server::builder().smtp(&sink).start().await;
    let kept = fill(&server, 1).await;
    let before = counts(&server).await;

    let shop = project(&server, "shop").await;
    let puller = fill(&shop, 1100).await;
    for number in 0..30 {
        shop.topic(&format!("more-{number}"), json!({})).await;
    }
    // A Kurrent category of this size has a checkpoint.
    shop.publish_many("more-0", 300).await;
    let (kurrent, group) =
        (server.visitor().with_token(shop.token().unwrap()), "/subscriptions/%24ce-more/all");
    kurrent.put(group, json!({})).await.expect(201);
    let read = kurrent.get(&format!("{group}/1"));
    read.header("accept", "application/vnd.eventstore.competingatom+json").await.expect(200);
    assert_eq!(rows(&server, "records").await, 1);
    shop.subscribe("news", email("ada@example.org", true)).await;
    shop.publish("news", json!({"data": "Hello"})).await;
    let link = sink.wait("ada@example.org", 1).await[0].unsubscribe_link();
    server.visitor().call("POST", &link).await.expect(200);

    shop.delete("/projects/shop").await.problem(403);
    server.delete("/projects/default").await.problem(409);
    server.delete("/projects/no%00such").await.problem(404);
    server.delete("/projects/shop").await.expect(204);
    shop.get("/topics").await.problem(401);
    puller.through(&server.with_token(puller.field("token"))).get("").await.problem(401);
    server.get("/topics").header("belfry-project", "shop").await.problem(404);
    assert_eq!(server.delete("/projects/shop").await.expect(404)["code"], "project_not_found");
    eventually("the logs to go", async || rows(&server, "log_heads").await == 2).await;
    assert_eq!(counts(&server).await, before);
    assert_eq!(kept.wait_list("/dead-letters", 1).await.len(), 1);

    let again = project(&server, "shop").await;
    assert!(again.list("/topics").await.is_empty() && again.list("/templates").await.is_empty());
    assert_eq!(again.subscribe("news", email("ada@example.org", true)).await.state().await, "cancelled");
}

#[tokio::test]
async fn an_interrupted_deletion_keeps_the_name_and_goes_on_after_a_crash() {
    let mut server = Server::builder().sqlite().start().await;
    let before = counts(&server).await;
    fill(&project(&server, "shop").await, 1).await;
    execute(&server, "CREATE TRIGGER stuck BEFORE DELETE ON topics BEGIN SELECT RAISE(ABORT, 'stuck'); END")
        .await;
    for _ in 0..2 {
        server.delete("/projects/shop").await.problem(503);
    }
    assert!(server.put("/projects/shop", json!({})).await.problem(409).contains("still being deleted"));

    server.kill().await;
    execute(&server, "DROP TRIGGER stuck").await;
    server.start_again().await;
    eventually("the rest to go", async || counts(&server).await == before).await;
    eventually("the name to be free", async || server.put("/projects/shop", json!({})).await.status == 201)
        .await;
}

#[tokio::test]
async fn what_is_made_during_a_deletion_does_not_outlive_it() {
    let server = Server::start().await;
    let shop = project(&server, "shop").await;
    let make = async |worker: usize| {
        for number in 0.. {
            let name = format!("n{worker}-{number}");
            let call = match worker % 3 {
                0 => shop.put(&format!("/topics/{name}"), json!({})),
                1 => shop.post("/keys", json!({"role": "publish"})),
                _ => shop.put(&format!("/templates/{name}/default"), json!({"content": "Hello"})),
            };
            if call.await.status != 201 {
                break;
            }
        }
    };
    let delete = async {
        eventually("some topics", async || shop.list("/topics").await.len() > 3).await;
        server.delete("/projects/shop").await.expect(204);
    };
    tokio::join!(delete, futures_util::future::join_all((0..9).map(make)));
    for table in ["topics", "api_keys", "templates"] {
        assert_eq!(rows(&server, &format!("{table} WHERE project = 'shop'")).await, 0, "{table}");
    }
}
