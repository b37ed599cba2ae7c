//! The quotas on stored bytes.

use super::*;

#[tokio::test]
async fn a_full_topic_takes_only_repeats_until_retention_makes_room() {
    let mut server = Server::builder().set("max_bytes_per_topic", 25_000).start().await;
    let keyed = |server: &Server, key| publish_bytes(server, "orders", 10_000).header("idempotency-key", key);
    let first = keyed(&server, "a").await.expect(201);
    keyed(&server, "b").await.expect(201);
    let refused = publish_bytes(&server, "orders", 10_000).await;
    assert!(refused.problem(409).contains("25000 bytes of messages (`max_bytes_per_topic`)"));
    assert_eq!(keyed(&server, "c").await.expect(409)["code"], "quota_exceeded");
    assert_eq!(keyed(&server, "a").await.expect(200), first);
    publish_bytes(&server, "other", 10_000).await.expect(201);
    publish_bytes(&server, "orders", 1000).await.expect(201);

    server.crash_and_restart().await;
    let usage = server.list("/usage").await;
    assert_eq!(
        (column(&usage, "/topic"), column(&usage, "/messages")),
        (json!(["orders", "other"]), json!([3, 1]))
    );
    let bytes = usage[0]["bytes"].as_i64().unwrap();
    assert!((21_000..21_500).contains(&bytes), "{bytes}");
    publish_bytes(&server, "orders", 10_000).await.problem(409);

    server.put("/topics/orders", json!({"retention": 0.001})).await.expect(200);
    eventually("room", async || publish_bytes(&server, "orders", 24_000).await.status == 201).await;
}

#[tokio::test]
async fn a_project_is_bounded_over_its_topics_and_through_every_api() {
    let server = Server::builder().set("max_bytes_per_project", 25_000).start().await;
    let other = project(&server, "other").await;
    for topic in ["a", "b"] {
        publish_bytes(&server, topic, 10_000).await.expect(201);
    }
    assert!(publish_bytes(&server, "c", 10_000).await.problem(409).contains("max_bytes_per_project"));
    publish_bytes(&other, "a", 20_000).await.expect(201);

    let (root, data) = (server.visitor().with_token(ADMIN_KEY), "eHh4".repeat(3000));
    let kurrent = root.post("/streams/a", json!({"data": data})).header("es-eventtype", "large");
    for (call, status) in [
        (root.put("/channel/a/message/large", json!(data)), 409),
        (kurrent.header("es-eventid", "00000000-0000-4000-8000-000000000001"), 409),
        (
            root.post(
                "/v2/default/notifications/topics/urn:smn:local:default:a/publish",
                json!({"message": data}),
            )
            .header("x-auth-token", ADMIN_KEY),
            400,
        ),
    ] {
        let reply = call.await;
        reply.expect(status);
        assert!(
            format!("{}{:?}", reply.text(), reply.headers).contains("max_bytes_per_project"),
            "{}",
            reply.text()
        );
    }

    server.delete("/topics/a").await.expect(204);
    eventually("room", async || publish_bytes(&server, "c", 10_000).await.status == 201).await;
}

#[tokio::test]
async fn a_quota_adds_no_query_to_a_publish() {
    let server = Server::builder().sqlite().set("max_bytes_per_topic", 1 << 20).start().await;
    server.topic("orders", json!({"retention": null})).await;
    let (before, began) = (metric(&server, "database_queries_total").await, std::time::Instant::now());
    for _ in 0..100 {
        publish_bytes(&server, "orders", 10).await.expect(201);
    }
    let queries = metric(&server, "database_queries_total").await - before;
    // The topic is measured once per second, and the purge at the start may still have been running.
    assert!(queries < 120.0 + began.elapsed().as_secs_f64(), "{queries}");
}
