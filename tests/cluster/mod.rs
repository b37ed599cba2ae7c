//! Many nodes on a real PostgreSQL, and logs on a real NATS, which these tests start and stop.
//!
//! They need more than Rust, so they are ignored by default. `scripts/test cluster` runs them.

mod apis;
mod batches;
mod bouncer;
mod broadcast;
mod clocks;
mod console;
mod copy;
mod faketime;
mod faults;
mod link;
mod load;
mod logs;
mod nodes;
mod providers;
mod recovery;
mod removal;
mod retry;
mod root_key;
mod servers;
mod setups;
mod silence;
mod streams;

use servers::{Nats, Postgres};

use crate::kit::*;

const MASTER_KEY: &str = "YmVsZnJ5LXRlc3QtbWFzdGVyLWtleS0zMi1ieXRlcyE=";

fn node_on(postgres: &Postgres) -> Builder {
    Server::builder().set("database_url", postgres.url()).set("master_key", MASTER_KEY)
}

/// Starts the nodes at the same moment, and waits until they have divided the shards.
async fn nodes_on<const N: usize>(postgres: &Postgres, adjust: impl Fn(Builder) -> Builder) -> [Server; N] {
    let starting = (0..N).map(|_| adjust(node_on(postgres)).start());
    let nodes: Vec<_> = futures_util::future::join_all(starting).await;
    shards_are_balanced(&nodes[0], N).await;
    nodes.try_into().ok().unwrap()
}

/// Publishes until the node answers with anything but 503.
async fn takes_a_publish(node: &Server, topic: &str) -> Value {
    eventually_some("a publish to be taken", async || {
        let reply = node.post(&format!("/topics/{topic}/messages"), json!({"data": "taken"})).await;
        (reply.status != 503).then(|| reply.expect(201))
    })
    .await
}

/// After a short outage a node may still answer on its old lease, which can end before it is renewed.
async fn renews_its_lease(node: &Server) {
    let (mut beats, port) = (std::collections::HashSet::new(), format!(":{}", node.address.port()));
    eventually("two renewals of the lease", async || {
        let reply = node.get("/nodes").await;
        let nodes = if reply.status == 200 { reply.items() } else { Vec::new() };
        let own = nodes.iter().filter(|row| row["name"].as_str().unwrap().ends_with(&port));
        beats.extend(own.map(|row| row["seen_at"].to_string()));
        beats.len() > 2
    })
    .await;
}

/// Waits until `workers` nodes hold even shares of all the push subscriptions.
async fn shards_are_balanced(node: &Server, workers: usize) {
    eventually(&format!("{workers} even shares"), async || {
        let reply = node.get("/nodes").await;
        let nodes = if reply.status == 200 { reply.items() } else { Vec::new() };
        let shares: Vec<f64> =
            nodes.iter().filter_map(|node| node["share"].as_f64()).filter(|share| *share > 0.0).collect();
        let even = |share: &f64| (share - 1.0 / workers as f64).abs() < 0.02;
        shares.len() == workers && shares.iter().all(even) && shares.iter().sum::<f64>() == 1.0
    })
    .await;
}
