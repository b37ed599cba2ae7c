//! Moves stored system events to the events topic of their project. Each topic is served by itself, so
//! one whose log fails holds up no other.

use std::collections::HashMap;

use belfry_entity::event::{Column, Entity, Model};
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter, QueryOrder, QuerySelect};
use tokio::task::{self, JoinSet};

use super::log_and_pause;
use crate::catalog::Change;
use crate::log::{Expect, Repeat};
use crate::model::{Content, Result, TopicId};
use crate::service::Broker;
use crate::store::ROWS_PER_STATEMENT;

/// Moves events to their topics. It makes no query while there are none.
pub(super) async fn run(broker: Broker) {
    // At most one task per topic, which keeps that topic's events in order.
    let (mut relays, mut busy) = (JoinSet::new(), HashMap::<task::Id, i64>::new());
    loop {
        let others = Column::TopicId.is_not_in(busy.values().copied());
        let oldest = Entity::find().filter(others).order_by_asc(Column::Id).limit(ROWS_PER_STATEMENT as u64);
        let rows = match oldest.all(&broker.0.store.read).await {
            Ok(rows) => rows,
            Err(error) => {
                log_and_pause("reading system events", Err(error.into())).await;
                continue;
            }
        };
        let more = rows.len() == ROWS_PER_STATEMENT;
        let mut by_topic: HashMap<i64, Vec<Model>> = HashMap::new();
        rows.into_iter().for_each(|row| by_topic.entry(row.topic_id).or_default().push(row));
        for (topic, rows) in by_topic {
            let broker = broker.clone();
            let task = relays.spawn(async move {
                log_and_pause("publishing system events", relay(&broker, TopicId(topic), rows).await).await;
            });
            busy.insert(task.id(), topic);
        }
        let mut ended = None;
        if !more {
            tokio::select! {
                () = broker.0.events.notified() => {}
                Some(first) = relays.join_next_with_id() => ended = Some(first),
            }
        }
        while let Some(outcome) = ended.take().or_else(|| relays.try_join_next_with_id()) {
            busy.remove(&outcome.map_or_else(|error| error.id(), |(id, ())| id));
        }
    }
}

async fn relay(broker: &Broker, id: TopicId, rows: Vec<Model>) -> Result<()> {
    // Events are dropped only if their topic has really been deleted.
    if broker.0.catalog.topic_by_id(id).is_none() {
        broker.0.loader.apply_changes(vec![Change::Topic(id)]).await?;
    }
    let moved = Column::Id.is_in(rows.iter().map(|row| row.id));
    let messages: Vec<_> = rows.into_iter().filter_map(decode).collect();
    if let Some(topic) = broker.0.catalog.topic_unless_deleted(id)?.filter(|_| !messages.is_empty()) {
        topic.append(messages, Expect::Anything, Repeat::KeepFirst).await?;
    }
    let transaction = broker.0.store.begin().await?;
    Entity::delete_many().filter(moved).exec(&*transaction).await?;
    transaction.commit().await
}

fn decode(row: Model) -> Option<Content> {
    let decoded = Content::decode(row.body.into()).inspect_err(|error| {
        tracing::error!(%error, topic_id = row.topic_id, "a system event cannot be read, and is dropped");
    });
    let mut content = decoded.ok()?;
    content.publisher_id = Some(row.publisher_id);
    Some(content)
}
