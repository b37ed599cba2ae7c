//! Connections to PostgreSQL and NATS that go silent, or break at the worst moment.

use super::link::Link;
use super::*;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs NATS: scripts/test cluster"]
async fn a_silent_nats_holds_up_no_other_topic_and_is_connected_to_again() {
    let nats = Nats::start(1, Nats::SUITABLE).await;
    let link = Link::to(&nats.url()).await;
    let server = Server::builder().sqlite().set("nats_url", &link.url).set("tail_bytes", 0).start().await;
    server.topic("remote", json!({"log": "jetstream"})).await;
    server.topic("local", json!({})).await;
    server.publish_many("remote", 3).await;

    link.silence("");
    let create = || server.put("/topics/second", json!({"log": "jetstream"})).into_future();
    let settings = json!({"transport": "pull", "name": "late", "start": "earliest"});
    let subscribe = server.post("/topics/remote/subscriptions", settings.clone()).into_future();
    let (mut create_first, mut subscribe) = (Box::pin(create()), Box::pin(subscribe));
    let others_go_on = async {
        for _ in 0..10 {
            server.publish("local", json!({"data": 1})).await;
        }
    };
    tokio::select! {
        _ = &mut create_first => panic!("publishing waited for a stream to be created"),
        _ = &mut subscribe => panic!("publishing waited for a subscription's start to be found"),
        () = others_go_on => {}
    }
    assert_eq!((create_first.await.status, subscribe.await.status), (503, 503));

    eventually("a new connection", async || link.count("CONNECT") > 1).await;
    eventually("the topic", async || create().await.status == 201).await;
    assert_eq!(create().await.status, 200);
    assert_eq!(nats.streams().await.len(), 2);
    let puller = server.subscribe("remote", settings).await;
    assert_eq!(positions(&puller.pull_exactly(3).await), [0, 1, 2]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn a_node_listens_anew_after_silence_and_learns_of_a_commit_that_outlived_its_connection() {
    let postgres = Postgres::start().await;
    let link = Link::to(&postgres.url()).await;
    let node = node_on(&postgres).set("database_url", &link.url).start().await;
    eventually("a listener", async || link.count("LISTEN") > 0).await;
    let listeners = link.count("LISTEN");
    link.silence("LISTEN");

    // A new topic's commit blocks until `go` has a row, like a commit that waits for a standby.
    for statement in [
        "CREATE TABLE go ()",
        "CREATE FUNCTION linger() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN \
         WHILE NOT EXISTS (SELECT FROM go) LOOP PERFORM pg_sleep(0.02); END LOOP; RETURN NULL; END $$",
        "CREATE CONSTRAINT TRIGGER linger AFTER INSERT ON topics INITIALLY DEFERRED \
         FOR EACH ROW EXECUTE FUNCTION linger()",
    ] {
        postgres.query(statement).await.unwrap();
    }
    let cut = async {
        let committing =
            "SELECT count(*) FROM pg_stat_activity WHERE query = 'COMMIT' AND wait_event = 'PgSleep'";
        eventually("the commit to begin", async || postgres.number(committing).await == 1).await;
        link.cut(r#"INSERT INTO "topics""#);
    };
    let (reply, ()) = tokio::join!(node.put("/topics/late", json!({})).into_future(), cut);
    assert_eq!(reply.status, 503);
    eventually("a new listener", async || link.count("LISTEN") > listeners).await;
    assert_eq!(node.get("/topics/late").await.status, 404);
    postgres.query("INSERT INTO go DEFAULT VALUES").await.unwrap();
    eventually("the topic", async || node.get("/topics/late").await.status == 200).await;
}
