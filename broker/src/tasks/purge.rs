//! Removes old history, expired records, and what is left of deleted topics and projects, in small batches.
//! It also finishes the deletions of keys that were cut short.

use std::time::Duration;

use belfry_entity::{change, held_message, log_head, record, unsubscribe_link};
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter};

use super::log_and_pause;
use crate::model::{HOUR, Result, Timestamp, TopicId};
use crate::service::Broker;
use crate::store::delete_below;

const SHORTEST_INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_INTERVAL: Duration = Duration::from_mins(5);

pub(super) async fn run(broker: Broker) {
    let interval = (broker.0.history_retention / 10).clamp(SHORTEST_INTERVAL, LONGEST_INTERVAL);
    let purging = async {
        loop {
            log_and_pause("purging", purge(&broker).await).await;
            log_and_pause("deleting projects", broker.finish_project_deletions().await).await;
            log_and_pause("removing deleted topics' subscriptions", broker.finish_topic_deletions().await)
                .await;
            log_and_pause("removing deleted topics' logs", remove_abandoned(&broker).await).await;
            broker.forget_deleted_logs().await;
            // Either way, purge again.
            tokio::time::timeout(interval, broker.0.topic_deleted.notified()).await.ok();
        }
    };
    // Apart, because ending access must not wait for a long purge.
    let revoking = async {
        loop {
            let outcome = broker.finish_revocations().await;
            if outcome.is_ok() {
                tokio::time::sleep(interval).await;
            }
            log_and_pause("suspending the subscriptions of deleted keys", outcome).await;
        }
    };
    tokio::join!(purging, revoking);
}

/// A log that NATS cannot remove now keeps its row for the next round, and holds up no other.
async fn remove_abandoned(broker: &Broker) -> Result<()> {
    let abandoned = log_head::Entity::find().filter(log_head::Column::Abandoned.eq(true));
    let mut outcome = Ok(());
    for log in abandoned.all(&broker.0.store.read).await? {
        outcome = outcome.and(remove_log(broker, TopicId(log.topic_id)).await);
    }
    outcome
}

async fn remove_log(broker: &Broker, topic: TopicId) -> Result<()> {
    // The log's row is how a start knows that the topic's subscriptions are deleted, so it goes last.
    if broker.is_being_purged(topic).await? {
        return Ok(());
    }
    let (store, of_topic) = (&broker.0.store, Some(held_message::Column::TopicId.eq(topic.0)));
    delete_below::<held_message::Entity>(store, held_message::Column::Position, i64::MAX, of_topic).await?;
    for storage in [&broker.0.logs.sql].into_iter().chain(&broker.0.logs.jetstream) {
        storage.destroy(topic).await?;
    }
    let transaction = broker.0.store.begin().await?;
    log_head::Entity::delete_by_id(topic.0).exec(&*transaction).await?;
    transaction.commit().await
}

async fn purge(broker: &Broker) -> Result<()> {
    if !broker.may_delete_by_time() {
        return Ok(());
    }
    let store = &broker.0.store;
    let now = Timestamp::now().micros();
    delete_below::<change::Entity>(
        store,
        change::Column::CreatedAt,
        (Timestamp::now() - HOUR).micros(),
        None,
    )
    .await?;
    delete_below::<record::Entity>(store, record::Column::ExpiresAt, now, None).await?;
    delete_below::<unsubscribe_link::Entity>(store, unsubscribe_link::Column::ExpiresAt, now, None).await?;
    broker.purge_history().await
}
