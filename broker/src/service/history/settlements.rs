//! Listing a subscription's settlements.

use belfry_entity::settlement::{Column, Entity};
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter, QueryOrder, QuerySelect, QueryTrait};

use crate::model::{Caller, Result, Settlement, SubscriptionId, Timestamp};
use crate::service::Broker;
use crate::service::access::Need;

impl Broker {
    /// Newest first. For the next page, pass the last one's `opened_at` as `before`.
    pub async fn settlements(
        &self,
        caller: &Caller,
        id: SubscriptionId,
        before: Option<Timestamp>,
        most: usize,
    ) -> Result<Vec<Settlement>> {
        self.authorize(caller, id, Need::Manage).await?.flush().await?;
        let rows = Entity::find()
            .filter(Column::SubscriptionId.eq(id.hex()))
            .apply_if(before, |query, before| query.filter(Column::OpenedAt.lt(before.micros())))
            .order_by_desc(Column::OpenedAt)
            .limit(most as u64)
            .all(&self.0.store.read)
            .await?;
        rows.into_iter().map(Settlement::try_from).collect()
    }
}
