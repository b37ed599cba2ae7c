//! Reads other nodes' changes when notified, and polls the heads of logs in case a `NOTIFY` was lost.

use std::sync::Arc;
use std::time::Duration;

use belfry_entity::log_head;
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter};
use tokio::time::Instant;

use crate::model::{MINUTE, Result, Timestamp, TopicId};
use crate::service::{Broker, Cluster};
use crate::tasks::log_and_pause;

const HEADS_INTERVAL: Duration = Duration::from_secs(1);

pub(super) async fn follow(broker: Broker, cluster: Arc<Cluster>) {
    let changes = async {
        loop {
            cluster.changes.notified.notified().await;
            log_and_pause("reading other nodes' changes", cluster.read_changes(&broker.0.loader).await).await;
        }
    };
    let heads = async {
        let mut all_read = Instant::now();
        loop {
            tokio::time::sleep(HEADS_INTERVAL).await;
            let (asked, all) = (Instant::now(), all_read.elapsed() >= MINUTE);
            let outcome = poll_heads(&broker, all).await;
            if all && outcome.is_ok() {
                all_read = asked;
            }
            log_and_pause("reading the heads of logs", outcome).await;
        }
    };
    tokio::join!(changes, heads);
}

async fn poll_heads(broker: &Broker, all: bool) -> Result<()> {
    let since = if all { Timestamp::EPOCH } else { Timestamp::now() - MINUTE };
    let recent = log_head::Entity::find().filter(log_head::Column::LastPublishedAt.gt(since.micros()));
    for row in recent.all(&broker.0.store.read).await? {
        if let Some(topic) = broker.0.catalog.topic_by_id(TopicId(row.topic_id)) {
            topic.feed.observe(row.into());
        }
    }
    Ok(())
}
