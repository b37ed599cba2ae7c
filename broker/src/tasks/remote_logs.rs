//! Watches the logs on JetStream, which can fail or go back in time apart from the database. It reads
//! their bounds, and saves their high-water marks. One that fails holds up no other.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};

use super::log_and_pause;
use crate::catalog::Topic;
use crate::model::Result;
use crate::service::Broker;
use crate::store::{ROWS_PER_STATEMENT, raise_head};

const INTERVAL: Duration = Duration::from_secs(1);
const CHECKS_AT_ONCE: usize = 256;

pub(super) async fn run(broker: Broker) {
    if broker.0.logs.jetstream.is_none() {
        return;
    }
    // Separate loops, so that an unresponsive NATS does not keep high-water marks from being saved.
    let checks = async {
        loop {
            tokio::time::sleep(INTERVAL).await;
            check_all(&broker).await;
        }
    };
    let marks = async {
        loop {
            tokio::time::sleep(INTERVAL).await;
            log_and_pause("saving the heads of streams", save_marks(&broker).await).await;
        }
    };
    tokio::join!(checks, marks);
}

pub(super) async fn check_all(broker: &Broker) {
    let mut topics = broker.0.catalog.all_topics();
    topics.retain(|topic| topic.feed.is_remote());
    stream::iter(topics).for_each_concurrent(CHECKS_AT_ONCE, check).await;
}

async fn check(topic: Arc<Topic>) {
    let (project, name, was_failing) = (&*topic.project, &*topic.name, topic.feed.is_failing());
    match topic.feed.check().await {
        Err(error) if !was_failing => {
            tracing::error!(%error, project, topic = name, "a topic's log cannot be used")
        }
        Ok(()) if was_failing => tracing::info!(project, topic = name, "a topic's log works again"),
        _ => {}
    }
}

pub(super) async fn save_marks(broker: &Broker) -> Result<()> {
    let topics = broker.0.catalog.all_topics();
    let mut moved: Vec<_> =
        topics.iter().filter_map(|topic| Some((topic.feed.clone(), topic.feed.unmarked_head()?))).collect();
    // A fixed order keeps two nodes from deadlocking.
    moved.sort_by_key(|(feed, _)| feed.topic);
    for chunk in moved.chunks(ROWS_PER_STATEMENT) {
        let transaction = broker.0.store.begin().await?;
        for (feed, head) in chunk {
            raise_head(&transaction, feed.topic, *head).await?;
        }
        transaction.commit().await?;
        chunk.iter().for_each(|(feed, head)| feed.set_marked(*head));
    }
    Ok(())
}
