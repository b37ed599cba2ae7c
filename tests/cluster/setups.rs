//! PostgreSQL as people run it: behind a pooler, with narrow roles, with few connections, and restored.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use futures_util::future::join_all;

use super::bouncer::Bouncer;
use super::load::{all_arrive, webhooks};
use super::*;

/// Publishes on one node and changes the catalogue on the other, many at a time.
async fn works(first: &Server, second: &Server) {
    let receiver = Receiver::start().await;
    let paths = webhooks(first, "orders", &receiver, 4).await;
    let turn = async |n: usize| {
        first.puller(&format!("topic-{n}"), json!({})).await;
        let published = second.publish("orders", json!({"data": n})).await;
        (published["position"].as_u64().unwrap(), published["id"].as_str().unwrap().to_owned())
    };
    let accepted = join_all((0..20).map(turn)).await.into_iter().collect();
    all_arrive(&receiver, &paths, &accepted).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and PgBouncer: scripts/test cluster"]
async fn pgbouncer_works_in_session_mode_and_is_refused_in_the_others() {
    let postgres = Postgres::start().await;
    for mode in ["transaction", "statement"] {
        let bouncer = Bouncer::start(&postgres, mode).await;
        let mut node = node_on(&postgres).set("database_url", &bouncer.url).build().await;
        assert!(node.try_start().await.is_err());
        assert!(node.logs().contains("`pool_mode` to `session`"), "{}", node.logs());
    }
    let bouncer = Bouncer::start(&postgres, "session").await;
    // It offers no encryption, so each way to demand that must fail.
    let (plain, _) = bouncer.url.split_once('?').unwrap();
    let refused = async |(demand, cause): (&str, &str)| {
        let mut node = node_on(&postgres).set("database_url", format!("{plain}?{demand}")).build().await;
        assert!(node.try_start().await.is_err() && node.logs().contains(cause), "{demand}: {}", node.logs());
    };
    join_all([("ssl=true", "TLS"), ("requiressl=1", "TLS"), ("gssencmode=require", "GSSAPI")].map(refused))
        .await;
    // Two nodes share the default pool of 20.
    let through = |node: Builder| node.set("database_url", &bouncer.url).set("database_connections", 10);
    let [first, second] = nodes_on(&postgres, through).await;
    works(&first, &second).await;

    postgres.crash().await;
    postgres.start_again().await;
    takes_a_publish(&first, "orders").await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn a_role_that_may_only_use_the_tables_runs_once_their_owner_has_migrated() {
    let postgres = Postgres::start().await;
    for statement in [
        "REVOKE CREATE ON SCHEMA public FROM PUBLIC",
        "CREATE ROLE narrow LOGIN CONNECTION LIMIT 9",
        "ALTER DEFAULT PRIVILEGES GRANT SELECT, INSERT, UPDATE, DELETE ON TABLES TO narrow",
    ] {
        postgres.query(statement).await.unwrap();
    }
    let narrow = postgres.url().replace("postgres@", "narrow@");
    let mut node =
        node_on(&postgres).set("database_url", narrow).set("database_connections", 9).build().await;
    assert_eq!(node.try_start().await.unwrap_err().code(), Some(4));
    assert!(node.logs().contains("Run `belfry migrate`"), "{}", node.logs());

    let migrate = async || {
        let mut command = tokio::process::Command::from(node.command());
        command.env_remove("BELFRY_MASTER_KEY").args([
            "migrate",
            "--json",
            "--database-url",
            &postgres.url(),
        ]);
        let output = command.output().await.unwrap();
        assert!(output.status.success(), "{output:?}");
        serde_json::from_slice::<Value>(&output.stdout).unwrap()["applied"].take()
    };
    assert_eq!(migrate().await[0], "m0001_core");
    assert_eq!(migrate().await, json!([]));

    // One connection over the role's limit would fail a request.
    node.start_again().await;
    works(&node, &node).await;
    assert!(!node.logs().contains("too many connections"));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn no_secret_of_the_url_or_the_password_file_is_logged() {
    let (postgres, file) = (Postgres::start().await, tempfile::NamedTempFile::new().unwrap());
    fs::write(file.path(), "hush-in-a-broken-line\n").unwrap();
    fs::set_permissions(file.path(), fs::Permissions::from_mode(0o600)).unwrap();
    let plain = postgres.url();
    for (url, starts) in [
        (format!("{plain}&sslpassword=hush&hush-too"), true),
        (format!("{plain}&password=hush").replace("/postgres?", "/missing?"), false),
        (plain.replace("postgres@", "postgres:hush/hush@"), false),
    ] {
        let node = node_on(&postgres).set("database_url", url).set("log_level", "trace");
        let mut node = node.env("PGPASSFILE", file.path().to_str().unwrap()).build().await;
        assert_eq!(node.try_start().await.is_ok(), starts);
        assert!(!node.logs().contains("hush"), "{}", node.logs());
        assert_eq!(node.logs().contains("no effect: sslpassword"), starts);
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn changes_that_pg_restore_brought_from_a_busier_server_are_not_read_again_and_again() {
    let (old, new) = tokio::join!(Postgres::start(), Postgres::start());
    let advance = "DO $$ BEGIN FOR n IN 1..20000 LOOP PERFORM pg_current_xact_id(); COMMIT; END LOOP; END $$";
    old.query("ALTER DATABASE postgres SET synchronous_commit = off").await.unwrap();
    old.query(advance).await.unwrap();
    let mut node = node_on(&old).start().await;
    for n in 0..20 {
        node.topic(&format!("topic-{n}"), json!({})).await;
        node.key(json!({"role": "publish"})).await;
    }
    node.stop().await;
    new.restore_dump_of(&old).await;

    let [first, second] = nodes_on(&new, |node| node).await;
    // The node's own tasks and the metrics query too, so the quietest rounds with and without a list count.
    let (mut with, mut without, mut rounds) = (f64::MAX, f64::MAX, 0);
    let queries = async || gauge(&first, "database_queries_total").await;
    eventually("a list that takes one query", async || {
        let (start, before) = (queries().await, queries().await);
        assert_eq!(first.get("/topics").await.items().len(), 20);
        (with, without, rounds) =
            (with.min(queries().await - before), without.min(before - start), rounds + 1);
        rounds >= 10 && with - without == 1.0
    })
    .await;
    works(&first, &second).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn a_running_node_sets_aside_what_a_newer_one_stores_and_keeps_its_lease() {
    let (postgres, receiver) = (Postgres::start().await, Receiver::start().await);
    let [mut leaving, node] = nodes_on(&postgres, |node| node).await;
    let paths = webhooks(&node, "orders", &receiver, 1).await;
    let changed = node.puller("orders", json!({"transport": "websocket"})).await;
    let key = node.key(json!({"role": "admin"})).await;
    let mut socket = changed.socket("").await;
    key.get("/topics").await.expect(200);

    postgres
        .query("UPDATE subscriptions SET transport = 'pigeon' WHERE transport = 'websocket'")
        .await
        .unwrap();
    postgres
        .query("UPDATE api_keys SET rights = replace(rights, 'admin', 'auditor') WHERE NOT root")
        .await
        .unwrap();
    // A row of `changes` that cannot be read either makes the node look at everything.
    let announce = "INSERT INTO changes (transaction_id, node_id, subjects, created_at) \
                    VALUES (pg_current_xact_id()::text::bigint, 'newer', 'not JSON', 4e15)";
    postgres.query(announce).await.unwrap();
    assert_eq!(socket.until_closed().await.1, 1001);
    assert_eq!((changed.get("").await.status, key.get("/topics").await.status), (503, 401));

    // Some of these are the other node's, so their progress is first read when that one leaves.
    webhooks(&node, "other", &receiver, 30).await;
    shards_are_balanced(&node, 2).await;
    let damage = "UPDATE progress SET state = '[', version = version + 9 WHERE subscription_id IN \
                  (SELECT s.id FROM subscriptions s JOIN topics t ON t.id = topic_id WHERE t.name = 'other')";
    node.list("/subscriptions").await;
    leaving.list("/subscriptions").await;
    postgres.query(damage).await.unwrap();
    leaving.stop().await;
    let set_aside = async || gauge(&node, r#"unreadable_rows{table="subscriptions"}"#).await > 1.0;
    eventually("progress to be set aside", set_aside).await;
    let published = node.publish("orders", json!({"data": 1})).await;
    all_arrive(&receiver, &paths, &[(0, published["id"].as_str().unwrap().into())].into()).await;
    assert_eq!(postgres.number("SELECT count(*) FROM progress WHERE state = '['").await, 30);
    assert!(!node.logs().contains("renewing this node's lease failed"));
}
