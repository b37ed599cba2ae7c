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

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and NATS: scripts/test cluster"]
async fn two_nodes_list_each_event_of_a_category_once() {
    let (postgres, nats) = (Postgres::start().await, Nats::start(1, Nats::SUITABLE).await);
    let nodes = nodes_on::<2>(&postgres, |node| node.set("nats_url", nats.url())).await;
    nodes[0].topic("orders-0", json!({"log": "jetstream"})).await;
    let titles = async |node: &Server| {
        let page = Kurrent::root(node).call("GET", "/streams/%24ce-orders/0/forward/100");
        let page = page.header("accept", "application/json").await.expect(200);
        let entries = page["entries"].as_array().unwrap().iter().rev();
        entries.map(|entry| entry["title"].as_str().unwrap().to_owned()).collect::<Vec<_>>()
    };
    let write_here_and_read_there = async |stream: usize| {
        for number in 0..10 {
            nodes[stream % 2].publish(&format!("orders-{stream}"), json!({"data": number})).await;
            assert!(titles(&nodes[1 - stream % 2]).await.contains(&format!("{number}@orders-{stream}")));
        }
    };
    futures_util::future::join_all((0..4).map(write_here_and_read_there)).await;
    let listed = titles(&nodes[0]).await;
    assert_eq!((listed.len(), &listed), (40, &titles(&nodes[1]).await));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs NATS: scripts/test cluster"]
async fn a_category_that_waits_for_nats_hides_no_group_from_the_list() {
    let mut nats = Nats::start(1, Nats::SUITABLE).await;
    let mut server = Server::builder().set("nats_url", nats.url()).start().await;
    let kurrent = Kurrent::root(&server);
    server.topic("orders-0", json!({"log": "jetstream"})).await;
    kurrent.create("/subscriptions/%24ce-orders/workers", json!({})).await;
    kurrent.create("/subscriptions/other/workers", json!({})).await;
    server.publish("orders-0", json!({"data": 0})).await;
    // A restart empties the cache, so the event can only come from NATS.
    server.restart().await;
    nats.stop().await;

    let groups = Kurrent::root(&server).call("GET", "/subscriptions").await.expect(200);
    assert_eq!(column(groups.as_array().unwrap(), "/eventStreamId"), json!(["$ce-orders", "other"]));
}
