//! Removes old history, expired records, and the messages of deleted topics, in small batches.

use std::time::Duration;

use belfry_entity::{attempt, change, dead_letter, held_message, log_head, record, settlement};
use sea_orm::sea_query::Expr;
use sea_orm::{ColumnTrait, Condition, EntityTrait, QueryFilter, QueryOrder, QuerySelect};

use super::survive;
use crate::history::KEPT_FOR;
use crate::log::TRIM_BATCH;
use crate::time::HOUR;
use crate::{Broker, Result, Timestamp, TopicId};

const INTERVAL: Duration = Duration::from_mins(5);

pub(super) async fn run(broker: Broker) {
    loop {
        survive("purging", purge(&broker).await).await;
        // Either way, purge again.
        tokio::time::timeout(INTERVAL, broker.0.abandoned.notified()).await.ok();
    }
}

async fn purge(broker: &Broker) -> Result<()> {
    let abandoned = log_head::Entity::find().filter(log_head::Column::Abandoned.eq(true));
    for log in abandoned.all(&broker.0.store.read).await? {
        for storage in [&broker.0.sql_log].into_iter().chain(&broker.0.jetstream) {
            storage.destroy(TopicId(log.topic_id)).await?;
        }
        let of_topic = held_message::Column::TopicId.eq(log.topic_id);
        delete_below::<held_message::Entity>(
            broker,
            held_message::Column::Position,
            i64::MAX,
            Some(of_topic),
        )
        .await?;
        let transaction = broker.0.store.begin().await?;
        log_head::Entity::delete_by_id(log.topic_id).exec(&*transaction).await?;
        transaction.commit().await?;
    }
    let (now, old) = (Timestamp::now().micros(), (Timestamp::now() - KEPT_FOR).micros());
    delete_below::<change::Entity>(
        broker,
        change::Column::CreatedAt,
        (Timestamp::now() - HOUR).micros(),
        None,
    )
    .await?;
    delete_below::<record::Entity>(broker, record::Column::ExpiresAt, now, None).await?;
    delete_below::<held_message::Entity>(broker, held_message::Column::HeldUntil, now, None).await?;
    delete_below::<attempt::Entity>(broker, attempt::Column::CreatedAt, old, None).await?;
    delete_below::<settlement::Entity>(broker, settlement::Column::ClosedAt, old, None).await?;
    // One that waits for replay has been given another 14 days with its message.
    let (created, older) = (dead_letter::Column::CreatedAt, (Timestamp::now() - 2 * KEPT_FOR).micros());
    delete_below::<dead_letter::Entity>(broker, created, old, Some(dead_letter::Column::Replaying.eq(false)))
        .await?;
    delete_below::<dead_letter::Entity>(broker, created, older, None).await
}

/// Deletes the rows whose indexed `column` is below `limit`, the lowest first.
async fn delete_below<E: EntityTrait>(
    broker: &Broker,
    column: E::Column,
    limit: i64,
    also: Option<Expr>,
) -> Result<()> {
    let within = |bound: Expr| Condition::all().add(bound).add_option(also.clone());
    loop {
        let lowest =
            E::find().select_only().column(column).filter(within(column.lt(limit))).order_by_asc(column);
        let lowest: Vec<i64> = lowest.limit(TRIM_BATCH).into_tuple().all(&broker.0.store.read).await?;
        let Some(last) = lowest.last() else { return Ok(()) };
        let transaction = broker.0.store.begin().await?;
        E::delete_many().filter(within(column.lte(*last))).exec(&*transaction).await?;
        transaction.commit().await?;
    }
}
