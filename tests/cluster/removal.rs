//! Quotas, metrics and removals on two nodes, with logs on JetStream.

use super::*;
use crate::operator::{metric, project, publish_bytes};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and NATS: scripts/test cluster"]
async fn a_project_is_measured_bounded_and_deleted_across_nodes_and_logs() {
    let (postgres, nats) = tokio::join!(Postgres::start(), Nats::start(1, Nats::SUITABLE));
    let [a, b] =
        nodes_on(&postgres, |node| node.set("nats_url", nats.url()).set("max_bytes_per_project", 25_000))
            .await;
    let on_a = project(&a, "shop").await;
    let on_b = b.with_token(on_a.token().unwrap());
    on_a.topic("busy", json!({"log": "jetstream"})).await;
    let puller = on_a.puller("orders", json!({})).await;
    for topic in ["busy", "orders"] {
        publish_bytes(&on_a, topic, 10_000).await.expect(201);
    }
    for usage in on_b.list("/usage").await {
        assert!((10_000..10_500).contains(&usage["bytes"].as_u64().unwrap()), "{usage}");
    }
    publish_bytes(&on_b, "busy", 10_000).await.problem(409);

    assert!(metric(&b, "backlog_age_seconds").await > 0.0);
    puller.ack(&puller.pull_exactly(1).await).await;
    assert_eq!(metric(&b, "backlog_age_seconds").await, 0.0);

    a.delete("/projects/shop").await.expect(204);
    eventually("the key to end on the other node", async || on_b.get("/topics").await.status == 401).await;
    assert_eq!(column(&b.list("/projects").await, "/name"), json!(["default"]));
    eventually("the stream to go", async || nats.streams().await.is_empty()).await;
    publish_bytes(&project(&b, "shop").await, "orders", 1000).await.expect(201);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn an_erased_text_leaves_the_memory_of_every_node() {
    let (postgres, twilio) = tokio::join!(Postgres::start(), Twilio::start());
    let [a, b] = nodes_on(&postgres, |node| node.twilio(&twilio)).await;
    let text = json!({"endpoint": "+14155550100", "message": "Your code is seven"});
    a.visitor()
        .post("/v2/default/notifications/sms", text)
        .header("x-auth-token", ADMIN_KEY)
        .await
        .expect(200);
    let types = async |node: &Server| column(&node.list("/topics/belfry.direct/messages").await, "/type");
    assert_eq!(types(&b).await, json!(["sms.+14155550100"]));
    a.post("/erasures", json!({"endpoint": "+14155550100"})).await.expect(200);
    assert_eq!(types(&b).await, json!(["belfry.erased"]));
}
