//! Finding things in the catalog, after catching up with the other nodes where that is needed.

use std::sync::Arc;

use belfry_entity::subscription::{Column, Entity};
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter};

use super::Broker;
use crate::catalog::{Catalog, Presence};
use crate::cursor::Cursor;
use crate::model::{Result, Subscription, SubscriptionId};
use crate::store::read_ids;

impl Broker {
    /// The present version of a subscription that a cursor or a notice gave. It does no I/O, and checks no rights.
    pub fn current_subscription(&self, earlier: &Arc<Subscription>) -> Option<Arc<Subscription>> {
        self.0.catalog.loaded(earlier.id).map(|cursor| cursor.subscription())
    }

    /// A subscription as this node has it now. It checks no rights.
    pub async fn find_subscription(&self, id: SubscriptionId) -> Result<Option<Arc<Subscription>>> {
        Ok(self.cursor(id).await?.map(|cursor| cursor.subscription()))
    }

    /// Loads it if it is idle.
    pub(crate) async fn cursor(&self, id: SubscriptionId) -> Result<Option<Arc<Cursor>>> {
        match self.0.catalog.find(id) {
            Presence::Loaded(cursor) => Ok(Some(cursor)),
            Presence::Idle => Ok(Box::pin(self.0.loader.cursors(&[id])).await?.pop().flatten()),
            Presence::Absent => Ok(None),
        }
    }

    /// As [`Self::cursor`], for a subscription that may have just been made on another node.
    pub(crate) async fn look_up_cursor(&self, id: SubscriptionId) -> Result<Option<Arc<Cursor>>> {
        if let Some(cursor) = self.cursor(id).await? {
            return Ok(Some(cursor));
        }
        self.synchronize().await?;
        self.cursor(id).await
    }

    /// The cursors of the subscriptions that have these identities.
    pub(crate) async fn cursors_by_identity(&self, identities: Vec<String>) -> Result<Vec<Arc<Cursor>>> {
        let select = Entity::find().filter(Column::Identity.is_in(identities));
        let ids: Vec<String> = read_ids(&self.0.store.read, select, Column::Id).await?;
        let ids: Vec<_> = ids.iter().filter_map(|id| SubscriptionId::from_hex(id)).collect();
        Ok(self.0.loader.cursors(&ids).await?.into_iter().flatten().collect())
    }

    /// The cursor of the subscription whose name has this identity.
    pub(crate) async fn cursor_by_name(&self, identity: String) -> Result<Option<Arc<Cursor>>> {
        match self.0.catalog.find_named(&identity) {
            Presence::Loaded(cursor) => Ok(Some(cursor)),
            Presence::Idle => Ok(Box::pin(self.cursors_by_identity(vec![identity])).await?.pop()),
            Presence::Absent => Ok(None),
        }
    }

    /// Finds something in the catalogue. What is missing may have just been made on another node.
    pub(crate) async fn look_up<T>(&self, find: impl Fn(&Catalog) -> Option<T>) -> Result<Option<T>> {
        if let Some(found) = find(&self.0.catalog) {
            return Ok(Some(found));
        }
        self.synchronize().await?;
        Ok(find(&self.0.catalog))
    }

    /// Catches up with every change that has been committed so far.
    pub(crate) async fn synchronize(&self) -> Result<()> {
        if let Some(cluster) = &self.0.cluster {
            Box::pin(cluster.read_changes(&self.0.loader)).await?;
        }
        self.0.loader.apply_deferred().await
    }
}
