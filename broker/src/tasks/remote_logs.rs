//! Watches the logs on JetStream, which can fail or go back in time apart from the database. It reads
//! their bounds, and saves their high-water marks. One that fails holds up no other.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};

use super::{changed_logs, log_and_pause};
use crate::catalog::Topic;
use crate::log::Changes;
use crate::model::{Result, TopicId};
use crate::service::Broker;
use crate::store::{ROWS_PER_STATEMENT, raise_head};

const INTERVAL: Duration = Duration::from_secs(1);
const CHECKS_AT_ONCE: usize = 256;

/// The topics whose logs are remote, found without looking at all the others each time.
struct RemoteTopics {
    changes: Arc<Changes>,
    ids: HashSet<TopicId>,
}

impl RemoteTopics {
    fn of(broker: &Broker) -> Self {
        Self { changes: changed_logs(broker), ids: HashSet::new() }
    }

    fn list(&mut self, broker: &Broker) -> Vec<Arc<Topic>> {
        self.ids.extend(self.changes.take());
        let topics = self.ids.drain().filter_map(|id| broker.0.catalog.topic_by_id(id));
        let remote: Vec<_> = topics.filter(|topic| topic.feed.is_remote()).collect();
        self.ids = remote.iter().map(|topic| topic.id).collect();
        remote
    }
}

pub(super) async fn run(broker: Broker) {
    if broker.0.logs.jetstream.is_none() {
        return;
    }
    // Separate loops, so that an unresponsive NATS does not keep high-water marks from being saved.
    let checks = async {
        let mut remote = RemoteTopics::of(&broker);
        loop {
            tokio::time::sleep(INTERVAL).await;
            check_each(remote.list(&broker)).await;
        }
    };
    let marks = async {
        let mut remote = RemoteTopics::of(&broker);
        loop {
            tokio::time::sleep(INTERVAL).await;
            let saved = save_marks_of(&broker, remote.list(&broker)).await;
            log_and_pause("saving the heads of streams", saved).await;
        }
    };
    tokio::join!(checks, marks);
}

pub(super) async fn check_all(broker: &Broker) {
    let mut topics = broker.0.catalog.all_topics();
    topics.retain(|topic| topic.feed.is_remote());
    check_each(topics).await;
}

async fn check_each(topics: Vec<Arc<Topic>>) {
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
    save_marks_of(broker, broker.0.catalog.all_topics()).await
}

async fn save_marks_of(broker: &Broker, topics: Vec<Arc<Topic>>) -> Result<()> {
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
