//! Publishers that keep going through faults, and remember what was accepted.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::kit::*;

const MOST_PER_PUBLISHER: usize = 5000;

pub struct Load {
    accepted: Journal<(u64, String)>,
    stop: CancellationToken,
    publishers: JoinSet<()>,
}

impl Load {
    /// Starts two publishers per node. A publish may fail, but only with a 503 or a broken connection.
    pub fn start(nodes: &[&Server], topic: &str) -> Self {
        let mut load =
            Self { accepted: Journal::default(), stop: CancellationToken::new(), publishers: JoinSet::new() };
        for node in nodes.iter().chain(nodes) {
            let (client, path) = (Client::clone(node), format!("/topics/{topic}/messages/batch"));
            let (accepted, stop) = (load.accepted.clone(), load.stop.clone());
            load.publishers.spawn(async move {
                for n in (0..MOST_PER_PUBLISHER).take_while(|_| !stop.is_cancelled()) {
                    let messages = vec![json!({"data": n}); n % 3 + 1];
                    match client.post(&path, json!({"messages": messages})).try_send().await {
                        Ok(reply) if reply.status == 503 => assert!(reply.header("retry-after").is_some()),
                        Ok(reply) => reply.expect(201)["items"].as_array().unwrap().iter().for_each(|item| {
                            accepted.push((
                                item["position"].as_u64().unwrap(),
                                item["id"].as_str().unwrap().into(),
                            ));
                        }),
                        Err(_) => {}
                    }
                    tokio::time::sleep(Duration::from_millis(40)).await;
                }
            });
        }
        load
    }

    pub async fn accepts_more(&self, more: usize) {
        self.accepted.wait(self.accepted.all().len() + more, "accepted messages", |_| true).await;
    }

    /// Returns the accepted ids by position, and checks that no position was given out twice.
    pub async fn finish(self) -> BTreeMap<u64, String> {
        self.stop.cancel();
        self.publishers.join_all().await;
        let all = self.accepted.all();
        let by_position: BTreeMap<_, _> = all.iter().cloned().collect();
        assert_eq!(by_position.len(), all.len(), "two messages were given one position");
        by_position
    }
}

/// Waits until each of `paths` on the receiver has had every accepted message, and counts repeats.
pub async fn all_arrive(receiver: &Receiver, paths: &[String], accepted: &BTreeMap<u64, String>) -> usize {
    eventually_some("every accepted message at every webhook", async || {
        let hits = receiver.hits().all();
        let arrived: HashSet<_> =
            hits.iter().map(|hit| (&*hit.path, hit.header("webhook-id").unwrap())).collect();
        let complete =
            paths.iter().all(|path| accepted.values().all(|id| arrived.contains(&(&**path, &**id))));
        complete.then_some(hits.len() - arrived.len())
    })
    .await
}

/// Subscribes that many paths of one receiver, so that the webhooks fall into many shards.
pub async fn webhooks(node: &Server, topic: &str, receiver: &Receiver, count: usize) -> Vec<String> {
    let paths: Vec<_> = (0..count).map(|n| format!("/{n}")).collect();
    for path in &paths {
        node.webhook(
            topic,
            receiver,
            json!({"endpoint": receiver.url_at(path), "retry_delays": vec![0.2; 50]}),
        )
        .await;
    }
    paths
}

/// Checks that the topic's positions run from 0 without a gap, and that each accepted id is at its
/// position.
pub async fn log_holds(node: &Server, topic: &str, accepted: &BTreeMap<u64, String>) {
    let stored = node.list(&format!("/topics/{topic}/messages?limit=1000")).await;
    assert_eq!(positions(&stored), (0..stored.len() as u64).collect::<Vec<_>>());
    for (position, id) in accepted {
        assert_eq!(stored[*position as usize]["id"], **id, "at {position}");
    }
}
