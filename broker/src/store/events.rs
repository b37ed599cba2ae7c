//! Writing system events in the transaction of the change that they report.

use belfry_entity::event::{ActiveModel, Entity};
use belfry_entity::topic;
use sea_orm::ActiveValue::{NotSet, Set};
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter};

use super::{ROWS_PER_STATEMENT, Transaction};
use crate::model::{EVENTS_TOPIC, MessageId, Result, Subscription, SystemEvent};

/// Returns whether anything was written. If so, the relay must be woken after the commit.
pub(crate) async fn insert_events(
    transaction: &Transaction,
    about: &Subscription,
    events: Vec<SystemEvent>,
) -> Result<bool> {
    if events.is_empty() || &*about.topic == EVENTS_TOPIC {
        return Ok(false);
    }
    let named = topic::Entity::find()
        .filter(topic::Column::Project.eq(&*about.project))
        .filter(topic::Column::Name.eq(EVENTS_TOPIC));
    let Some(topic) = named.one(&**transaction).await? else { return Ok(false) };
    let rows = events.into_iter().map(|event| {
        Ok(ActiveModel {
            id: NotSet,
            topic_id: Set(topic.id),
            publisher_id: Set(MessageId::random().hex()),
            body: Set(event.into_content(about)?.encode()?),
        })
    });
    for chunk in rows.collect::<Result<Vec<_>>>()?.chunks(ROWS_PER_STATEMENT) {
        Entity::insert_many(chunk.to_vec()).exec_without_returning(&**transaction).await?;
    }
    Ok(true)
}
