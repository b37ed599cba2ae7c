//! Removes old history, expired records, and the messages of deleted topics, in small batches.

use std::time::Duration;

use belfry_entity::{
    attempt, change, dead_letter, held_message, log_head, record, settlement, unsubscribe_link,
};
use sea_orm::sea_query::Expr;
use sea_orm::{ColumnTrait, Condition, EntityTrait, QueryFilter, QueryOrder, QuerySelect};

use super::log_and_pause;
use crate::log::TRIM_BATCH;
use crate::model::{HOUR, KEPT_FOR, Result, Timestamp, TopicId};
use crate::service::Broker;

const INTERVAL: Duration = Duration::from_mins(5);

pub(super) async fn run(broker: Broker) {
    loop {
        log_and_pause("purging", purge(&broker).await).await;
        log_and_pause("removing deleted topics' logs", remove_abandoned(&broker).await).await;
        // Either way, purge again.
        tokio::time::timeout(INTERVAL, broker.0.topic_deleted.notified()).await.ok();
    }
}

/// One that NATS cannot remove now keeps its row for the next round, and holds up no other.
async fn remove_abandoned(broker: &Broker) -> Result<()> {
    let abandoned = log_head::Entity::find().filter(log_head::Column::Abandoned.eq(true));
    let mut outcome = Ok(());
    for log in abandoned.all(&broker.0.store.read).await? {
        outcome = outcome.and(remove_log(broker, TopicId(log.topic_id)).await);
    }
    outcome
}

async fn remove_log(broker: &Broker, topic: TopicId) -> Result<()> {
    let of_topic = Some(held_message::Column::TopicId.eq(topic.0));
    delete_below::<held_message::Entity>(broker, held_message::Column::Position, i64::MAX, of_topic).await?;
    for storage in [&broker.0.logs.sql].into_iter().chain(&broker.0.logs.jetstream) {
        storage.destroy(topic).await?;
    }
    let transaction = broker.0.store.begin().await?;
    log_head::Entity::delete_by_id(topic.0).exec(&*transaction).await?;
    transaction.commit().await
}

async fn purge(broker: &Broker) -> Result<()> {
    let (now, old) = (Timestamp::now().micros(), (Timestamp::now() - KEPT_FOR).micros());
    delete_below::<change::Entity>(
        broker,
        change::Column::CreatedAt,
        (Timestamp::now() - HOUR).micros(),
        None,
    )
    .await?;
    delete_below::<record::Entity>(broker, record::Column::ExpiresAt, now, None).await?;
    delete_below::<unsubscribe_link::Entity>(broker, unsubscribe_link::Column::ExpiresAt, now, None).await?;
    delete_below::<held_message::Entity>(broker, held_message::Column::HeldUntil, now, None).await?;
    delete_below::<attempt::Entity>(broker, attempt::Column::CreatedAt, old, None).await?;
    delete_below::<settlement::Entity>(broker, settlement::Column::ClosedAt, old, None).await?;
    // One that waits for replay has been given another 14 days with its message.
    let (created, older) = (dead_letter::Column::CreatedAt, (Timestamp::now() - 2 * KEPT_FOR).micros());
    let not_replaying = Some(dead_letter::Column::Replaying.eq(false));
    let count = delete_below::<dead_letter::Entity>(broker, created, old, not_replaying).await?
        + delete_below::<dead_letter::Entity>(broker, created, older, None).await?;
    if count > 0 {
        tracing::warn!(count, "removed dead letters that were not replayed in time");
    }
    Ok(())
}

/// Deletes the rows whose indexed `column` is below `limit`, the lowest first, and counts them.
async fn delete_below<E: EntityTrait>(
    broker: &Broker,
    column: E::Column,
    limit: i64,
    also: Option<Expr>,
) -> Result<u64> {
    let mut count = 0;
    let within = |bound: Expr| Condition::all().add(bound).add_option(also.clone());
    loop {
        let lowest =
            E::find().select_only().column(column).filter(within(column.lt(limit))).order_by_asc(column);
        let lowest: Vec<i64> = lowest.limit(TRIM_BATCH).into_tuple().all(&broker.0.store.read).await?;
        let Some(last) = lowest.last() else { return Ok(count) };
        let transaction = broker.0.store.begin().await?;
        count += E::delete_many().filter(within(column.lte(*last))).exec(&*transaction).await?.rows_affected;
        transaction.commit().await?;
    }
}
