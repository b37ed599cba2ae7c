//! Standbys, fail-overs, read-only spells and outages. Each test prints how long the node took to come back.

use std::time::Instant;

use super::faketime::Clock;
use super::link::Link;
use super::*;

const TOPICS: usize = 10_000;

/// Copies the topic `orders` many times, for a node that is not running.
async fn add_topics(postgres: &Postgres) {
    let many = format!("generate_series(1, {TOPICS}) AS n");
    let copy =
        format!("SELECT n, project, 't' || n, settings, 0, 0 FROM topics, {many} WHERE name = 'orders'");
    let columns = "id, project, name, settings, created_at, updated_at";
    postgres.query(&format!("INSERT INTO topics ({columns}) {copy}")).await.unwrap();
    let columns = "topic_id, first, head, last_published_at, abandoned";
    postgres
        .query(&format!("INSERT INTO log_heads ({columns}) SELECT n, 0, 0, 0, false FROM {many}"))
        .await
        .unwrap();
}

async fn queries(node: &Server) -> f64 {
    gauge(node, "database_queries_total").await
}

async fn becomes_unready(node: &Server) {
    let unready = async || node.visitor().get("/readyz").await.status == 503;
    eventually("the node to be unready", unready).await;
}

/// Waits until the node is ready, has stored a message and has delivered it.
async fn comes_back(node: &Server, receiver: &Receiver, after: &str) -> Value {
    let since = Instant::now();
    eventually("readiness", async || node.visitor().get("/readyz").await.status == 200).await;
    let published = takes_a_publish(node, "orders").await;
    receiver.hits().wait(1, "new messages", |hit| hit.json()["id"] == published["id"]).await;
    println!("back {:.1?} after {after}", since.elapsed());
    renews_its_lease(node).await;
    published
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn a_name_that_leads_to_a_lagging_standby_for_a_while_loses_nothing() {
    let primary = Postgres::start().await;
    let (link, receiver) = (Link::to(&primary.url()).await, Receiver::start().await);
    let api = node_on(&primary).set("role", "api").start().await;
    let worker = node_on(&primary).set("database_url", &link.url).start().await;
    let hook = api.webhook("orders", &receiver, json!({})).await;
    let standby = primary.standby().await;
    standby.stop_replicating().await;

    link.lead_to(standby.port);
    link.cut("");
    api.publish_many("orders", 5).await;
    let mut late = node_on(&standby).build().await;
    let (refused, ()) = tokio::join!(late.try_start(), becomes_unready(&worker));
    link.lead_to(primary.port);
    comes_back(&worker, &receiver, "its name led to a standby").await;

    hook.drained().await;
    assert!((0..5).all(|position| receiver.positions().contains(&position)));
    assert!(!hook.get("/settlements").await.text().contains("lost"));
    assert!(refused.is_err() && late.logs().contains("it is a standby"), "{}", late.logs());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn a_node_follows_a_fail_over_and_forgets_what_the_new_primary_never_had() {
    let (primary, receiver) = (Postgres::start().await, Receiver::start().await);
    let mut node = node_on(&primary).start().await;
    let hook = node.webhook("orders", &receiver, json!({})).await;
    let listener = node.puller("orders", json!({"transport": "websocket"})).await;
    node.publish_many("orders", 3).await;
    hook.drained().await;
    node.stop().await;
    add_topics(&primary).await;
    let standby = primary.standby().await;
    let hosts = format!("127.0.0.1:{},127.0.0.1:{}", standby.port, primary.port);
    node.set("database_url", format!("postgres://postgres@{hosts}/postgres?target_session_attrs=read-write"));
    node.start_again().await;

    standby.stop_replicating().await;
    let mut socket = listener.socket("").await;
    node.publish_many("orders", 20).await;
    node.topic("unreplicated", json!({})).await;
    let key = node.key(json!({"role": "admin"})).await;
    socket.take(23).await;
    hook.drained().await;
    let before = queries(&node).await;
    primary.crash().await;
    standby.promote().await;

    let published = comes_back(&node, &receiver, "a fail-over, with 10,000 topics").await;
    assert_eq!(published["position"], 3);
    assert!(queries(&node).await - before < TOPICS as f64 / 10.0);
    assert_eq!(socket.until_closed().await.1, 1001);
    assert_eq!(listener.socket("").await.take(4).await[3]["id"], published["id"]);
    assert_eq!(node.get("/topics/unreplicated").await.status, 404);
    assert_eq!(key.get("/topics").await.status, 401);
    node.get(&format!("/topics/t{TOPICS}")).await.expect(200);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn a_node_notices_that_its_database_was_started_on_an_older_copy_of_its_files() {
    let (postgres, receiver) = (Postgres::start().await, Receiver::start().await);
    let node = node_on(&postgres).start().await;
    let hook = node.webhook("orders", &receiver, json!({})).await;
    postgres.keep_copy().await;
    node.publish_many("orders", 5).await;
    node.topic("later", json!({})).await;
    let key = node.key(json!({"role": "admin"})).await;
    hook.drained().await;
    // The node goes by its last look at the server but one.
    let looked_at = "SELECT coalesce(max(extract(epoch FROM query_start) * 1000), 0)::bigint FROM pg_stat_activity \
                     WHERE application_name LIKE 'belfry %' AND query LIKE '%pg_is_in_recovery%'";
    for _ in 0..3 {
        let last = postgres.number(looked_at).await;
        eventually("the node's next look", async || postgres.number(looked_at).await > last).await;
    }
    postgres.restart_on_copy().await;

    comes_back(&node, &receiver, "a start on an older copy").await;
    assert_eq!(key.get("/topics").await.status, 401);
    node.topic("later", json!({})).await;
    node.publish("later", json!({"data": 0})).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn connections_made_in_a_read_only_spell_do_not_outlast_it() {
    let (postgres, receiver) = (Postgres::start().await, Receiver::start().await);
    postgres.query("CREATE DATABASE belfry").await.unwrap();
    let url = postgres.url().replace("/postgres?", "/belfry?");
    let node = node_on(&postgres).set("database_url", url).start().await;
    node.webhook("orders", &receiver, json!({})).await;

    postgres.query("ALTER DATABASE belfry SET default_transaction_read_only = on").await.unwrap();
    postgres
        .query("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = 'belfry'")
        .await
        .unwrap();
    assert_eq!(node.post("/topics/orders/messages", json!({"data": 0})).await.status, 503);
    becomes_unready(&node).await;
    postgres.query("ALTER DATABASE belfry RESET default_transaction_read_only").await.unwrap();
    comes_back(&node, &receiver, "a read-only spell").await;
    node.topic("another", json!({})).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn when_every_connection_goes_silent_none_is_waited_for_and_none_keeps_its_locks() {
    let (postgres, receiver) = (Postgres::start().await, Receiver::start().await);
    let link = Link::to(&postgres.url()).await;
    let node = node_on(&postgres).set("database_url", &link.url).start().await;
    node.webhook("orders", &receiver, json!({})).await;

    // The first publish stalls while it holds its topic's lock.
    for statement in [
        "CREATE SEQUENCE inserts",
        "CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN \
         IF nextval('inserts') = 1 THEN PERFORM pg_sleep(600); END IF; RETURN NULL; END $$",
        "CREATE TRIGGER stall BEFORE INSERT ON messages EXECUTE FUNCTION stall()",
    ] {
        postgres.query(statement).await.unwrap();
    }
    let outage = async {
        let stalled = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
        eventually("the publish to stall", async || postgres.number(stalled).await == 1).await;
        link.silence("");
        comes_back(&node, &receiver, "all connections went silent").await;
    };
    let (stalled, ()) =
        tokio::join!(node.post("/topics/orders/messages", json!({"data": 0})).into_future(), outage);
    assert_eq!(stalled.status, 503);
    assert!(!node.logs().contains("no answer in 30 s"));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn after_a_long_outage_the_catalogue_is_read_again_in_pages() {
    let (postgres, receiver, clock) = (Postgres::start().await, Receiver::start().await, Clock::at("+0"));
    let mut node = clock.on(node_on(&postgres)).set("clock_step_delay", 0).start().await;
    node.webhook("orders", &receiver, json!({})).await;
    let key = node.key(json!({"role": "admin"})).await;
    node.stop().await;
    add_topics(&postgres).await;
    node.start_again().await;
    let mut socket = node.puller("orders", json!({"transport": "websocket"})).await.socket("").await;

    // No row of `changes` tells of these, as after a purge of that table.
    postgres.query("DELETE FROM api_keys WHERE NOT root").await.unwrap();
    postgres.query("DELETE FROM topics WHERE name = 't1'").await.unwrap();
    let before = queries(&node).await;
    postgres.crash().await;
    clock.set("+2h");
    eventually("the lease to end", async || {
        node.get("/topics/t2/messages").await.text().contains("lost touch")
    })
    .await;
    postgres.start_with_clock("+2h").await;

    let published = comes_back(&node, &receiver, "an outage of two hours, with 10,000 topics").await;
    eventually("the key to go", async || key.get("/keys").await.status == 401).await;
    eventually("the topic to go", async || node.get("/topics/t1").await.status == 404).await;
    assert!(queries(&node).await - before < TOPICS as f64 / 10.0);
    assert_eq!(socket.next().await["id"], published["id"]);
}
