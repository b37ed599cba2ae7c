//! Listing a subscription's attempts.

use belfry_entity::attempt::{Column, Entity};
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter, QueryOrder, QuerySelect, QueryTrait};

use crate::model::{Attempt, Caller, MessageId, Result, SubscriptionId};
use crate::service::Broker;
use crate::service::access::Need;

impl Broker {
    /// Newest first, each with a number to pass as `before` for the next page.
    pub async fn attempts(
        &self,
        caller: &Caller,
        id: SubscriptionId,
        message: Option<MessageId>,
        before: Option<i64>,
        most: usize,
    ) -> Result<Vec<(i64, Attempt)>> {
        self.authorize(caller, id, Need::Manage).await?.flush().await?;
        let rows = Entity::find()
            .filter(Column::SubscriptionId.eq(id.hex()))
            .apply_if(message, |query, message| query.filter(Column::MessageId.eq(message.hex())))
            .apply_if(before, |query, before| query.filter(Column::Id.lt(before)))
            .order_by_desc(Column::Id)
            .limit(most as u64)
            .all(&self.0.store.read)
            .await?;
        rows.into_iter().map(|row| Ok((row.id, row.try_into()?))).collect()
    }
}
