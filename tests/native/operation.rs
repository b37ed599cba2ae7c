//! What an operator sees: probes, metrics, logs, and the first run.

use super::*;

#[tokio::test]
async fn probes_and_the_api_description_need_no_key() {
    let server = Server::start().await;
    for path in ["/healthz", "/readyz"] {
        server.visitor().get(path).await.expect(200);
    }
    let description = server.visitor().get("/openapi.json").await.expect(200);
    assert!(description["openapi"].as_str().unwrap().starts_with("3."));
    assert!(description["paths"]["/api/v1/topics/{topic}/messages"]["post"].is_object());
}

#[tokio::test]
async fn metrics_require_the_root_key_or_their_own_token_and_count_what_happened() {
    let server = Server::builder().set("metrics_token", "scraper").start().await;
    let hook =
        Receiver::answering(|hit| Answer::status(if hit.position() == Some(0) { 500 } else { 200 })).await;
    let sub = server.webhook("orders", &hook, json!({"retry_delays": [0.01]})).await;
    server.puller("orders", json!({})).await;
    server.publish_many("orders", 4).await;
    sub.drained().await;

    let url = format!("{}/metrics", server.url());
    server.without_token().get(&url).await.expect(401);
    server.key(json!({"role": "admin"})).await.get(&url).await.expect(403);
    server.get(&url).await.expect(200);
    server.with_token("scraper").get("/topics").await.problem(401);
    let metrics = server.with_token("scraper").get(&url).await.text();
    for line in [
        "belfry_delivered_total 3",
        r#"belfry_attempts_total{transport="webhook",outcome="failed"} 2"#,
        r#"belfry_dead_letters_total{cause="retries_exhausted"} 1"#,
        "belfry_delivery_latency_seconds_count 3",
        "belfry_sends_in_flight 0",
        "belfry_backlog 4",
    ] {
        assert!(metrics.lines().any(|found| found == line), "no `{line}` in\n{metrics}");
    }
}

#[tokio::test]
async fn json_logs_carry_the_request_id_of_the_reply() {
    let server = Server::builder().set("log_format", "json").set("log_level", "debug").start().await;
    let reply = server.get("/topics/none").await;
    let id = reply.header("x-request-id").unwrap();
    eventually("the request in the log", async || server.logs().contains(id)).await;
    let logs = server.logs();
    for line in logs.split_inclusive('\n').filter(|line| line.ends_with('\n')) {
        assert!(serde_json::from_str::<Value>(line).unwrap()["level"].is_string(), "{line}");
    }
}

#[tokio::test]
async fn connections_are_bounded_by_the_setting() {
    let server = Server::builder().set("max_connections", 3).start().await;
    server.topic("orders", json!({})).await;
    let mut sockets = Vec::new();
    for _ in 0..2 {
        sockets.push(server.socket("/topics/orders/socket").await);
    }
    let is_served =
        async || server.visitor().get("/healthz").try_send().await.is_ok_and(|reply| reply.status == 200);
    assert!(!is_served().await);
    sockets.clear();
    eventually("room for a connection", is_served).await;
}

#[tokio::test]
async fn a_misspelt_setting_stops_the_server_in_the_file_and_only_warns_as_a_variable() {
    let mut server = Server::builder().set("smtp_ur", "x").start().await;
    assert!(server.logs().contains("BELFRY_SMTP_UR"));
    server.stop().await;
    std::fs::write(server.folder().join("belfry.toml"), "tail_byte = 1").unwrap();
    assert!(!server.try_start().await.unwrap_err().success());
    assert!(server.logs().contains("tail_bytes"));
}

#[tokio::test]
async fn the_main_job_runs_in_dev_mode_with_no_settings() {
    let builder = Server::builder().sqlite().unset("admin_key").unset("allow_networks").unset("data_dir");
    let (server, hook) = (builder.arg("--dev").start().await, Receiver::start().await);
    let printed_key =
        async || Some(server.stdout().split_once("BELFRY_KEY=")?.1.split_once('\n')?.0.to_owned());
    let user = server.with_token(&eventually_some("the key", printed_key).await);
    let mut subs = vec![user.webhook("orders", &hook, json!({"skip_confirmation": false})).await];
    let secret = subs[0].field("signing_secret").to_owned();
    hook.answer(move |hit| hit.meet_challenge(&secret));
    for (transport, endpoint) in [("email", "ada@example.com"), ("sms", "+14155550100")] {
        subs.push(user.subscribe("orders", json!({"transport": transport, "endpoint": endpoint})).await);
    }
    let mut socket =
        user.subscribe("orders", json!({"transport": "websocket", "name": "tab"})).await.socket("").await;

    let printed_links = async || {
        let output = server.stdout();
        let found = BTreeSet::from_iter(
            links(output.rsplit_once('\n')?.0).into_iter().filter(|link| link.contains("/l/")),
        );
        (found.len() == 2).then_some(found)
    };
    for link in eventually_some("two links in the inbox", printed_links).await {
        server.visitor().call("POST", &link).await.expect(200);
    }
    for sub in &subs {
        sub.becomes("active").await;
    }
    user.publish("orders", json!({"data": "The bell rings"})).await;

    assert_eq!(hook.wait(1).await[0].json()["data"], "The bell rings");
    assert_eq!(socket.next().await["data"], "The bell rings");
    eventually("the email and the SMS", async || server.stdout().matches("The bell rings").count() == 2)
        .await;
}
