//! Any node serves any request.

use std::collections::HashSet;
use std::time::Duration;

use futures_util::future::join_all;

use super::load::{Load, log_holds};
use super::*;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and NATS: scripts/test cluster"]
async fn publishers_on_three_nodes_leave_no_gap_and_no_reader_skips_one() {
    let (postgres, nats) = tokio::join!(Postgres::start(), Nats::start(1, Nats::SUITABLE));
    let [a, b, c] = nodes_on(&postgres, |node| node.set("nats_url", nats.url())).await;
    for log in ["sql", "jetstream"] {
        a.topic(log, json!({"log": log})).await;
        let mut sockets =
            join_all([&a, &b, &c].map(async |node| node.socket(&format!("/topics/{log}/socket")).await))
                .await;
        let load = Load::start(&[&a, &b, &c], log);
        load.accepts_more(400).await;
        let accepted = load.finish().await;
        log_holds(&b, log, &accepted).await;
        let count = *accepted.keys().last().unwrap() + 1;
        for socket in &mut sockets {
            assert_eq!(positions(&socket.take(count as usize).await), (0..count).collect::<Vec<_>>());
        }

        let path = format!("/topics/{log}/messages");
        let once = (0..30)
            .map(|n| [&a, &b, &c][n % 3].post(&path, json!({"data": 1})).header("idempotency-key", "once"));
        let replies = join_all(once.map(IntoFuture::into_future)).await;
        assert_eq!(replies.iter().filter(|reply| reply.status == 201).count(), 1, "on {log}");
        assert!(replies.iter().all(|reply| reply.json() == replies[0].json()), "on {log}");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn what_one_node_changes_holds_on_the_others() {
    let postgres = Postgres::start().await;
    let sink = SmtpSink::start().await;
    let [a, b] = nodes_on(&postgres, |node| node.smtp(&sink)).await;
    a.topic("orders", json!({})).await;

    let creates = (0..20).map(|n| {
        [&a, &b][n % 2].post("/topics/orders/subscriptions", json!({"transport": "pull", "name": "one"}))
    });
    let replies = join_all(creates.map(IntoFuture::into_future)).await;
    assert_eq!(replies.iter().filter(|reply| reply.status == 201).count(), 1);
    assert_eq!(replies.iter().map(|reply| reply.json()["id"].to_string()).collect::<HashSet<_>>().len(), 1);

    let key = a.post("/keys", json!({"role": "admin"})).await.expect(201);
    let on_b = b.with_token(key["token"].as_str().unwrap());
    let mut socket = on_b.socket("/topics/orders/socket").await;
    a.publish("orders", json!({"data": "across"})).await;
    assert_eq!(socket.next().await["data"], "across");
    assert_eq!(a.delete(&format!("/keys/{}", key["id"].as_str().unwrap())).await.status, 204);
    // The guarantee is stated as a time, so this waits for it. A node that cannot keep it must answer 503.
    pause(5.0).await;
    let refused = on_b.post("/topics/orders/messages", json!({"data": "late"})).await.status;
    assert!([401, 503].contains(&refused), "answered {refused}");
    a.publish("orders", json!({"data": "unseen"})).await;
    assert_eq!(socket.until_closed().await.0, [] as [Value; 0]);

    // A link from one node is opened on the other, and the cancellation holds on both.
    let on = |node: &Server, link: &str| format!("{}/l/{}", node.url(), link.rsplit('/').next().unwrap());
    let person = a.subscribe("orders", json!({"transport": "email", "endpoint": "ada@example.org"})).await;
    let confirm = sink.wait("ada@example.org", 1).await[0].link();
    assert_eq!(b.visitor().call("POST", &on(&b, &confirm)).await.status, 200);
    a.publish("orders", json!({"data": "first"})).await;
    let leave = sink.wait("ada@example.org", 2).await[1].unsubscribe_link();
    assert_eq!(b.visitor().call("POST", &on(&b, &leave)).await.status, 200);
    assert_eq!(person.state().await, "cancelled");
    let witness = Receiver::start().await;
    b.webhook("orders", &witness, json!({})).await;
    a.publish("orders", json!({"data": "second"})).await;
    witness.wait(1).await;
    pause(0.5).await;
    assert_eq!(sink.to("ada@example.org").len(), 2);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn consumers_on_different_nodes_share_leases_and_acks() {
    let postgres = Postgres::start().await;
    let [a, b] = nodes_on(&postgres, |node| node).await;
    let on_a = a.puller("orders", json!({"ack_deadline": 600})).await;
    let on_b = on_a.through(&b);

    let waiting = on_b.post("/pull", json!({"wait": 30})).into_future();
    let (first, _) = tokio::join!(waiting, a.publish("orders", json!({"data": 0})));
    let waiting = on_b.post("/pull", json!({"wait": 30})).into_future();
    let nack = on_a.post("/nack", json!({"receipts": column(&first.items(), "/receipt")}));
    let (second, _) = tokio::join!(waiting, nack.into_future());
    assert_eq!(second.items()[0]["attempt"], 2);
    on_a.ack(&second.items()).await;

    a.publish_many("orders", 1000).await;
    let consume = async |pulls: &Sub, acks: &Sub| {
        let mut got = Vec::new();
        loop {
            let items = pulls.pull(20).await;
            if items.is_empty() {
                return got;
            }
            acks.ack(&items).await;
            got.extend(positions(&items));
        }
    };
    let mut got =
        join_all([(&on_a, &on_b), (&on_b, &on_a)].repeat(3).into_iter().map(|(x, y)| consume(x, y)))
            .await
            .concat();
    got.sort_unstable();
    assert_eq!(got, (1..=1000).collect::<Vec<_>>());
    assert_eq!(on_b.show().await["backlog"], 0);

    let mut socket = on_b.socket("").await;
    on_a.post("/seek", json!({"position": 999})).await.expect(200);
    assert_eq!(positions(&socket.take(2).await), [999, 1000]);
    socket.send(json!({"ack": 1000})).await;
    on_a.drained().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn an_api_node_sends_nothing_and_a_worker_serves_only_probes() {
    let postgres = Postgres::start().await;
    let api = node_on(&postgres).arg("--role=api").start().await;
    let receiver = Receiver::answering(|_| Answer::status(500)).await;
    let hook = api.webhook("orders", &receiver, json!({"retry_delays": []})).await;
    api.publish("orders", json!({"data": 0})).await;
    pause(1.5).await;
    assert!(receiver.messages().is_empty());

    let worker = node_on(&postgres).arg("--role=worker").start().await;
    assert_eq!(worker.get("/topics").await.status, 404);
    assert_eq!(worker.visitor().get("/readyz").await.status, 200);
    hook.wait_list("/dead-letters", 1).await;
    receiver.answer(|_| Answer::ok());
    hook.act("/dead-letters/replay").await;
    receiver.wait(2).await;
    hook.drained().await;
    hook.post("/seek", json!({"position": 0})).await.expect(200);
    assert_eq!(receiver.wait(3).await[2].position(), Some(0));
    assert_eq!(column(&api.list("/nodes").await, "/role"), json!(["api", "worker"]));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn a_rate_limit_holds_across_the_cluster() {
    let postgres = Postgres::start().await;
    let nodes: [_; 3] = nodes_on(&postgres, |node| node).await;
    let receiver = Receiver::start().await;
    nodes[0].webhook("orders", &receiver, json!({"rate_limit": 10})).await;
    let started = std::time::Instant::now();
    join_all(nodes.iter().map(|node| node.publish_many("orders", 7))).await;
    assert!(receiver.wait(21).await[20].at - started >= Duration::from_secs(2));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn postgresql_is_reached_by_verified_tls_and_a_newer_schema_is_refused() {
    let postgres = Postgres::start().await;
    let trusting = |authority: &Authority| {
        let url = postgres.url().replace("127.0.0.1", "localhost");
        url.replace("disable", &format!("verify-full&sslrootcert={}", authority.file().display()))
    };
    let stranger = Authority::generate();
    let mut node = node_on(&postgres).set("database_url", trusting(&stranger)).build().await;
    assert!(node.try_start().await.is_err());
    assert!(node.logs().contains("certificate"), "{}", node.logs());

    node.set("database_url", trusting(&postgres.authority));
    node.start_again().await;
    node.publish("orders", json!({"data": 1})).await;
    let connections = "SELECT count(*) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name LIKE 'belfry %'";
    assert!(postgres.number(&format!("{connections} AND ssl")).await > 0);
    node.stop().await;

    postgres.query("INSERT INTO seaql_migrations VALUES ('m9999_future', 0)").await.unwrap();
    assert!(node.try_start().await.is_err());
    assert!(node.logs().contains("newer Belfry"), "{}", node.logs());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and NATS: scripts/test cluster"]
async fn a_node_without_nats_goes_on_with_its_other_topics() {
    let (postgres, nats) = tokio::join!(Postgres::start(), Nats::start(1, Nats::SUITABLE));
    let [without] = nodes_on(&postgres, |node| node).await;
    let with = node_on(&postgres).set("nats_url", nats.url()).start().await;
    with.topic("busy", json!({"log": "jetstream"})).await;
    assert!(
        without.post("/topics/busy/messages", json!({"data": 1})).await.problem(503).contains("NATS_URL")
    );
    let puller = with.puller("orders", json!({})).await.through(&without);
    without.publish("orders", json!({"data": 1})).await;
    assert_eq!(positions(&puller.pull_exactly(1).await), [0]);
}
