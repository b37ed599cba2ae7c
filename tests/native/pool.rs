//! The worker pool: a slow subscriber does not delay the others, and each limit holds.

use super::*;

const MIB: u64 = 1 << 20;

/// Answers quickly at first, so that the endpoints count as healthy and their send windows grow. Then lets
/// every send hang, and returns how many are hanging once no more arrive.
async fn saturate(server: &Server, hooks: &[Receiver], subscriptions_each: usize, at_least: usize) -> usize {
    let mut subs = Vec::new();
    for hook in hooks {
        hook.answer(|hit| if hit.position() < Some(20) { Answer::ok() } else { Answer::hang() });
        for n in 0..subscriptions_each {
            let settings = json!({"endpoint": hook.url_at(&format!("/{n}")), "timeout": 600});
            subs.push(server.webhook("orders", hook, settings).await);
        }
    }
    server.publish_many("orders", 60).await;
    let open = || hooks.iter().map(Receiver::open).sum::<usize>();
    eventually("sends to pile up", async || open() >= at_least).await;
    pause(0.7).await;
    let hanging = open();

    hooks.iter().for_each(Receiver::release);
    for sub in subs {
        sub.drained().await;
    }
    assert!(hooks.iter().all(|hook| hook.messages().len() == 60 * subscriptions_each));
    hanging
}

#[tokio::test]
async fn sends_to_one_subscription_are_bounded_by_the_setting() {
    for most in [3, 12] {
        let server = Server::builder().set("max_in_flight_per_subscription", most).start().await;
        let hooks = [Receiver::start().await];
        assert_eq!(saturate(&server, &hooks, 1, most).await, most);
        assert_eq!(hooks[0].peak(), most);
    }
}

#[tokio::test]
async fn sends_to_one_host_are_bounded_by_the_setting() {
    let server = Server::builder().set("max_in_flight_per_host", 8).start().await;
    let hooks = [Receiver::start().await];
    saturate(&server, &hooks, 5, 2).await;
    assert!(hooks[0].peak() <= 8, "{} at once", hooks[0].peak());
}

#[tokio::test]
async fn all_sends_together_are_bounded_by_the_setting() {
    let server = Server::builder().set("max_in_flight", 8).start().await;
    let hooks = join_all((0..5).map(|_| Receiver::start())).await;
    let hanging = saturate(&server, &hooks, 1, 2).await;
    assert!(hanging <= 8, "{hanging} at once");
}

#[tokio::test]
async fn the_smallest_limits_hold_over_healthy_new_and_failing_endpoints_together() {
    let cases = [
        ("max_in_flight", 1),
        ("max_in_flight", 2),
        ("max_in_flight_per_host", 1),
        ("max_in_flight_per_host", 2),
    ];
    join_all(cases.map(async |(setting, most)| {
        let server = Server::builder().set(setting, most).start().await;
        let hook =
            Receiver::answering(|hit| Answer::status(if hit.path == "/failing" { 503 } else { 200 })).await;
        let subscribe = async |path| {
            let settings = json!({"endpoint": hook.url_at(path), "timeout": 600, "retry_delays": []});
            server.webhook("orders", &hook, settings).await
        };
        let mut subs = vec![subscribe("/healthy").await, subscribe("/failing").await];
        server.publish("orders", json!({"data": 0})).await;
        join_all(subs.iter().map(Sub::drained)).await;
        subs.push(subscribe("/new").await);

        hook.answer(|_| Answer::hang());
        server.publish("orders", json!({"data": 1})).await;
        eventually("sends to pile up", async || hook.open() >= most).await;
        pause(0.7).await;
        assert_eq!(hook.open(), most, "with a {setting} of {most}");
        hook.release();
        join_all(subs.iter().map(Sub::drained)).await;
    }))
    .await;
}

#[tokio::test]
async fn a_rate_limit_spaces_sends_and_can_be_lifted() {
    let (server, hook) = (Server::start().await, Receiver::start().await);
    let sub = server.webhook("orders", &hook, json!({"rate_limit": 10})).await;
    let started = Instant::now();
    server.publish_many("orders", 12).await;
    assert!((hook.wait(12).await[11].at - started).as_secs_f64() >= 1.0);

    sub.patch(json!({"rate_limit": 0.001})).await.expect(200);
    server.publish_many("orders", 10).await;
    pause(0.5).await;
    assert!(hook.messages().len() <= 13);
    sub.patch(json!({"rate_limit": null})).await.expect(200);
    sub.drained().await;
    assert_eq!(sorted(hook.positions()), upto(22));
}

/// The hanging sends never end, so the healthy subscriber finishes only if it waits for none of them.
#[tokio::test]
async fn receivers_that_hang_reset_redirect_or_never_stop_delay_nobody_and_cost_no_memory() {
    let server = Server::builder().set("max_in_flight", 64).set("max_in_flight_per_host", 32).start().await;
    let hook = Receiver::answering(|hit| match hit.path.split('/').nth(1).unwrap() {
        "hang" => Answer::hang(),
        "reset" => Answer::reset(),
        "redirect" => Answer::status(307).header("location", "/hook"),
        "endless" => Answer::endless(200),
        "endless-error" => Answer::endless(500),
        _ => Answer::ok(),
    })
    .await;
    let arrived =
        async |path: &str, count| hook.hits().wait(count, path, |hit| hit.path.starts_with(path)).await;
    let healthy = server.webhook("orders", &hook, json!({})).await;
    for (kind, count) in [("reset", 2), ("redirect", 2), ("endless", 1), ("endless-error", 2), ("hang", 6)] {
        for n in 0..count {
            let endpoint = hook.url_at(&format!("/{kind}/{n}"));
            let settings = json!({"endpoint": endpoint, "timeout": 600, "retry_delays": vec![0.05; 100]});
            server.webhook("orders", &hook, settings).await;
        }
    }
    server.publish_many("orders", 100).await;
    for path in ["/hang", "/reset", "/redirect", "/endless/", "/endless-error"] {
        arrived(path, 5).await;
    }
    healthy.drained().await;
    let before = server.rss();

    server.publish_many("orders", 400).await;
    healthy.drained().await;
    let received = arrived("/hook", 500).await;
    assert_eq!(sorted(received.iter().filter_map(Hit::position).collect()), upto(500));
    arrived("/endless/", 500).await;
    assert!(hook.open() >= 6, "the hanging sends were still hanging");
    let grown = server.rss().saturating_sub(before);
    assert!(grown < 48 * MIB, "memory grew by {} MiB", grown / MIB);
}

#[tokio::test]
async fn more_hanging_receivers_than_the_pool_holds_do_not_stop_a_healthy_one() {
    let server = Server::builder().set("max_in_flight", 16).start().await;
    let (healthy, stuck) = (Receiver::start().await, Receiver::answering(|_| Answer::hang()).await);
    let sub = server.webhook("orders", &healthy, json!({})).await;
    server.publish_many("orders", 10).await;
    sub.drained().await;
    for n in 0..30 {
        server.webhook("orders", &stuck, json!({"name": n.to_string(), "timeout": 600})).await;
    }
    server.publish("orders", json!({"data": 0})).await;
    stuck.wait(1).await;
    // Long enough for the healthy one to go idle.
    pause(2.5).await;
    server.publish_many("orders", 50).await;
    healthy.wait(61).await;
}

/// The hanging sends never end, so a healthy subscriber that waited behind them would get nothing.
#[tokio::test]
async fn a_healthy_endpoint_does_not_wait_behind_hanging_ones_after_a_restart_or_a_pause() {
    let mut server =
        Server::builder().set("max_in_flight_per_host", 8).set("drain_timeout", 0.1).start().await;
    let hook =
        Receiver::answering(|hit| if hit.path == "/hook" { Answer::ok() } else { Answer::hang() }).await;
    let healthy = server.webhook("orders", &hook, json!({})).await;
    // A loaded machine can make any one send look slow.
    let prove_health = async |server: &Server| {
        eventually("a prompt delivery", async || {
            let started = Instant::now();
            server.publish("orders", json!({"data": 0})).await;
            healthy.drained().await;
            started.elapsed().as_secs() < 2
        })
        .await
    };
    prove_health(&server).await;
    for n in 0..10 {
        server
            .webhook("news", &hook, json!({"endpoint": hook.url_at(&format!("/{n}")), "timeout": 600}))
            .await;
    }
    server.publish("news", json!({"data": 0})).await;

    server.restart().await;
    eventually("the share of new endpoints to fill", async || hook.open() >= 2).await;
    prove_health(&server).await;
    healthy.act("/pause").await;
    healthy.act("/resume").await;
    prove_health(&server).await;
}

#[tokio::test]
async fn a_backlog_stays_on_disk_and_is_read_back_from_there() {
    let server = Server::builder().set("tail_bytes", MIB).start().await;
    let hook = Receiver::answering(|_| Answer::status(503)).await;
    server.webhook("orders", &hook, json!({})).await;
    let sub = server.puller("orders", json!({})).await;
    let mut before = 0;
    for n in 0..300 {
        if n == 44 {
            before = server.rss();
        }
        let raw = server.call("POST", "/topics/orders/messages/raw").header("content-type", "text/plain");
        raw.body(format!("{n:04}").repeat(65_536)).await.expect(201);
    }
    let grown = server.rss().saturating_sub(before);
    assert!(grown < 32 * MIB, "64 MiB of backlog took {} MiB", grown / MIB);
    assert_eq!(sub.pull(2).await[1]["message"]["data"], "0001".repeat(65_536));
}

#[tokio::test]
async fn sends_that_wait_for_room_do_not_start_after_a_stop() {
    let builder = Server::builder().set("max_in_flight_per_host", 4).set("drain_timeout", 600);
    let (mut server, hook) = (builder.start().await, Receiver::start().await);
    hook.answer(|hit| if hit.position() < Some(20) { Answer::ok() } else { Answer::hang() });
    let sub = server.webhook("orders", &hook, json!({"timeout": 600})).await;
    server.publish_many("orders", 20).await;
    sub.drained().await;
    server.publish_many("orders", 10).await;
    eventually("the host's share to fill", async || hook.open() == 2).await;

    server.signal("TERM");
    eventually("the pool to stop", async || server.logs().contains("no more sends start")).await;
    hook.release();
    server.exited().await;
    assert_eq!(hook.messages().len(), 22);
}
