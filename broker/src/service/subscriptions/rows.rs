//! Locking, reading and writing subscriptions in a transaction.

use belfry_entity::subscription::{Column, Entity};
use belfry_entity::{notice, progress};
use sea_orm::{
    ActiveModelTrait, ColumnTrait, EntityTrait, IntoActiveModel, QueryFilter, QueryOrder, QuerySelect,
};

use crate::catalog::{Change, Topic};
use crate::cursor::Progress;
use crate::model::{Code, Result, Subscription, SubscriptionId, Timestamp, TopicId};
use crate::service::transaction::CatalogTransaction;

impl CatalogTransaction<'_> {
    /// Reads a subscription, and locks it until the transaction ends.
    pub async fn find(&self, id: SubscriptionId) -> Result<Option<Subscription>> {
        self.find_where(Column::Id.eq(id.hex())).await
    }

    /// As [`Self::find`], but skips a subscription that cannot be read, so that it does not hold up work on
    /// many.
    pub async fn find_readable(&self, id: SubscriptionId) -> Result<Option<Subscription>> {
        match self.find(id).await {
            Err(error) if matches!(error.code, Code::Internal | Code::TopicNotFound) => {
                tracing::warn!(%error, subscription = id.abridged(), "skipping a subscription that cannot be read");
                Ok(None)
            }
            found => found,
        }
    }

    /// The matching ids in lock order. They come from the database, since memory may be behind.
    pub async fn ids_where(&self, condition: sea_orm::sea_query::Expr) -> Result<Vec<SubscriptionId>> {
        let ids = Entity::find().select_only().column(Column::Id).filter(condition).order_by_asc(Column::Id);
        ids.into_tuple::<String>()
            .all(self.db())
            .await?
            .iter()
            .map(|id| SubscriptionId::from_stored(id))
            .collect()
    }

    pub async fn get(&self, id: SubscriptionId) -> Result<Subscription> {
        self.find(id).await?.ok_or_else(Subscription::not_found)
    }

    pub(super) async fn find_by_identity(&self, identity: &str) -> Result<Option<Subscription>> {
        self.lock(identity).await?;
        self.find_where(Column::Identity.eq(identity)).await
    }

    async fn find_where(&self, condition: sea_orm::sea_query::Expr) -> Result<Option<Subscription>> {
        let Some(row) = Entity::find().filter(condition).lock_exclusive().one(self.db()).await? else {
            return Ok(None);
        };
        let topic = self.topic(TopicId(row.topic_id)).await?;
        Subscription::from_row(row, &topic, &self.broker.0.sealer).map(Some)
    }

    pub(super) async fn topic(&self, id: TopicId) -> Result<std::sync::Arc<Topic>> {
        self.broker.look_up(|catalog| catalog.topic_by_id(id)).await?.ok_or_else(Topic::not_found)
    }

    pub(super) async fn insert(&mut self, subscription: &mut Subscription) -> Result<()> {
        let position = match self.take_start_position(subscription).await? {
            Some(position) => position,
            None => self.topic(subscription.topic_id).await?.feed.head(),
        };
        let row = subscription.to_row(&self.broker.0.sealer, None)?.into_active_model();
        Entity::insert(row).exec_without_returning(self.db()).await?;
        let progress = Progress::at(position).to_row(subscription.id, 0)?.into_active_model();
        progress::Entity::insert(progress).exec_without_returning(self.db()).await?;
        self.changed(Change::Subscription(subscription.id));
        self.raise_state_event(subscription).await
    }

    /// Writes a changed subscription. If it has just become active, its cursor moves in the same
    /// transaction.
    pub async fn save(&mut self, subscription: &mut Subscription) -> Result<()> {
        let id = subscription.id;
        if let Some(position) = self.take_start_position(subscription).await? {
            let row = progress::Entity::find_by_id(id.hex()).lock_exclusive().one(self.db()).await?;
            let row = row.ok_or_else(Subscription::not_found)?;
            let mut progress = Progress::from_row(&row)?;
            progress.seek(position);
            progress::Entity::update_many()
                .set(progress.to_row(id, row.version + 1)?.into_active_model().reset_all())
                .filter(progress::Column::SubscriptionId.eq(id.hex()))
                .exec(self.db())
                .await?;
        }
        subscription.updated_at = Timestamp::now();
        let stored =
            Entity::find_by_id(id.hex()).one(self.db()).await?.ok_or_else(Subscription::not_found)?;
        let row = subscription.to_row(&self.broker.0.sealer, Some(&stored))?.into_active_model().reset_all();
        if subscription.is_sent_unsubscribe_links() {
            let topic = self.topic(subscription.topic_id).await?;
            let before = Subscription::from_row(stored, &topic, &self.broker.0.sealer)?;
            if before.lifecycle.unsubscribe_epoch() != subscription.lifecycle.unsubscribe_epoch() {
                self.keep_unsubscribe_links(&[&before]).await?;
            }
        }
        Entity::update_many().set(row).filter(Column::Id.eq(id.hex())).exec(self.db()).await?;
        self.changed(Change::Subscription(id));
        self.raise_state_event(subscription).await
    }

    /// Its history is left to age out, since removing it could take long.
    pub async fn delete(&mut self, id: SubscriptionId) -> Result<()> {
        if let Some(subscription) = self.find_readable(id).await? {
            self.keep_unsubscribe_links(&[&subscription]).await?;
        }
        Entity::delete_by_id(id.hex()).exec(self.db()).await?;
        progress::Entity::delete_by_id(id.hex()).exec(self.db()).await?;
        notice::Entity::delete_many()
            .filter(notice::Column::SubscriptionId.eq(id.hex()))
            .exec(self.db())
            .await?;
        self.changed(Change::Subscription(id));
        Ok(())
    }
}
