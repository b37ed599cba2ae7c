//! Listing a subscription's settlements.

use belfry_entity::settlement::{Column, Entity};
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter, QueryOrder, QuerySelect, QueryTrait};

use crate::model::{Caller, Result, Settlement, SubscriptionId, Timestamp};
use crate::service::Broker;
use crate::service::access::Need;
use crate::store::delivered_settlements;

impl Broker {
    /// Newest first. For the next page, pass the last one's `opened_at` as `before`.
    pub async fn settlements(
        &self,
        caller: &Caller,
        id: SubscriptionId,
        before: Option<Timestamp>,
        most: usize,
    ) -> Result<Vec<Settlement>> {
        let cursor = self.authorize(caller, id, Need::Manage).await?;
        cursor.flush().await?;
        let rows = Entity::find()
            .filter(Column::SubscriptionId.eq(id.hex()))
            .apply_if(before, |query, before| query.filter(Column::OpenedAt.lt(before.micros())))
            .order_by_desc(Column::OpenedAt)
            .limit(most as u64)
            .all(&self.0.store.read)
            .await?;
        let mut all = rows.into_iter().map(Settlement::try_from).collect::<Result<Vec<_>>>()?;
        if cursor.is_pushed() {
            let before = before.unwrap_or(Timestamp::NEVER);
            all.extend(delivered_settlements(&self.0.store, cursor.feed.topic, id, before, most).await?);
            all.sort_by_key(|settlement| std::cmp::Reverse(settlement.opened_at));
            all.truncate(most);
        }
        Ok(all)
    }
}
