//! Moves stored system events to the events topic of their project.

use belfry_entity::event::{Column, Entity};
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter, QueryOrder, QuerySelect};

use super::log_and_pause;
use crate::catalog::Change;
use crate::log::{Expect, Repeat};
use crate::model::{Content, Result, TopicId};
use crate::service::Broker;
use crate::store::ROWS_PER_STATEMENT;

/// Moves events to their topics. It makes no query while there are none.
pub(super) async fn run(broker: Broker) {
    loop {
        match relay_some(&broker).await {
            Ok(0) => broker.0.events.notified().await,
            outcome => log_and_pause("publishing system events", outcome.map(drop)).await,
        }
    }
}

async fn relay_some(broker: &Broker) -> Result<usize> {
    let oldest = Entity::find().order_by_asc(Column::Id).limit(ROWS_PER_STATEMENT as u64);
    let mut rows = oldest.all(&broker.0.store.read).await?;
    rows.sort_by_key(|row| row.topic_id);
    for batch in rows.chunk_by(|a, b| a.topic_id == b.topic_id) {
        let id = TopicId(batch[0].topic_id);
        // Only a topic that is really gone takes its events along.
        if broker.0.catalog.topic_by_id(id).is_none() {
            broker.0.loader.apply_changes(vec![Change::Topic(id)]).await?;
        }
        if let Some(topic) = broker.0.catalog.topic_by_id(id) {
            let messages = batch.iter().map(|row| {
                let mut content = Content::decode(row.body.clone().into())?;
                content.publisher_id = Some(row.publisher_id.clone());
                Ok(content)
            });
            topic.append(messages.collect::<Result<_>>()?, Expect::Anything, Repeat::KeepFirst).await?;
        }
        let transaction = broker.0.store.begin().await?;
        let moved = Column::Id.is_in(batch.iter().map(|row| row.id));
        Entity::delete_many().filter(moved).exec(&*transaction).await?;
        transaction.commit().await?;
    }
    Ok(rows.len())
}
