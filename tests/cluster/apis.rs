//! The other vendors' APIs, across nodes and on JetStream.

use super::*;
use crate::across_apis::all_reach_all;
use crate::kurrent::{self, Kurrent};
use crate::ringcentral;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn what_any_api_does_on_one_node_holds_on_another() {
    let postgres = Postgres::start().await;
    let [a, b] = nodes_on(&postgres, |node| node).await;
    a.topic("orders", json!({})).await;
    all_reach_all(&a, &b).await;

    let login = ringcentral::log_in(&a, ADMIN_KEY).await;
    let elsewhere = b.visitor().with_token(login.token().unwrap());
    elsewhere.get("/restapi/v1.0/subscription").await.expect(200);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs NATS: scripts/test cluster"]
async fn every_api_works_on_a_jetstream_topic() {
    let nats = Nats::start(1, Nats::SUITABLE).await;
    let server = Server::builder().set("nats_url", nats.url()).start().await;
    server.topic("orders", json!({"log": "jetstream"})).await;
    all_reach_all(&server, &server).await;

    let topic = server.get("/topics/orders").await.expect(200);
    assert_eq!(topic["log"], "jetstream");
    let last = topic["next_position"].as_u64().unwrap() - 1;
    for (expected, status) in [(last - 1, 400), (last, 201)] {
        let append = Kurrent::root(&server).call("POST", "/streams/orders").json(json!({}));
        let append = append.header("es-eventtype", "T").header("es-eventid", &kurrent::id(9));
        assert_eq!(append.header("es-expectedversion", &expected.to_string()).await.status, status);
    }
}
