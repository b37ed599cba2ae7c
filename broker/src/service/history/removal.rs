//! Deleting subscriptions together with their history, which otherwise outlives them.

use belfry_entity::subscription;
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter, QueryOrder, QuerySelect};

use crate::model::{Result, SubscriptionId};
use crate::service::transaction::CatalogTransaction;
use crate::store::delete_some_history;

impl CatalogTransaction<'_> {
    /// Deletes a batch of the subscriptions' history. If that was the last, it deletes them too, and returns
    /// true. They go last because only their rows lead to the history.
    pub(crate) async fn delete_with_history(&mut self, mut ids: Vec<SubscriptionId>) -> Result<bool> {
        ids.sort_unstable();
        // These locks keep new history out, and are taken in the order in which everyone else takes them.
        let own = subscription::Column::Id;
        let these = own.is_in(ids.iter().map(|id| id.hex()));
        let rows = subscription::Entity::find().select_only().column(own).filter(these);
        rows.order_by_asc(own).lock_exclusive().into_tuple::<String>().all(self.db()).await?;
        self.lock_progress(&ids).await?;
        if !delete_some_history(&self.inner, &ids).await? {
            return Ok(false);
        }
        self.delete_all(&ids).await?;
        Ok(true)
    }
}
