//! Deleting the rows of subscriptions. Whatever deletes a subscription comes through here.

use std::collections::HashMap;

use belfry_entity::subscription::{Column, Entity};
use belfry_entity::{notice, progress};
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter, QueryOrder, QuerySelect, QueryTrait};

use super::rows::{warn_unreadable, with_ids};
use super::unsubscribe_links::is_sent_unsubscribe_links;
use crate::catalog::Change;
use crate::model::{Result, SubscriptionId, TopicId};
use crate::service::topics::TopicLabel;
use crate::service::transaction::CatalogTransaction;
use crate::store::read_rows;

impl CatalogTransaction<'_> {
    pub async fn delete(&mut self, id: SubscriptionId) -> Result<()> {
        self.delete_all(&[id]).await
    }

    /// Deletes a batch with its progress and notices, and keeps its unsubscribe links. The number of
    /// statements does not grow with it. Its history is left to age out, since removing that could take long.
    pub async fn delete_all(&mut self, ids: &[SubscriptionId]) -> Result<()> {
        if ids.is_empty() {
            return Ok(());
        }
        let (mut labels, mut emailed) = (HashMap::<TopicId, Option<TopicLabel>>::new(), Vec::new());
        // Whoever has deleted a row that is not found has announced that.
        let mut loaded = Vec::new();
        for (id, row) in read_rows::<_, String>(self.db(), with_ids(ids).lock_exclusive(), Column::Id).await?
        {
            let own = id.as_deref().and_then(SubscriptionId::from_hex);
            loaded.extend(own);
            let row = match row {
                Ok(row) => row,
                Err(error) => {
                    warn_unreadable(id.as_deref(), &error);
                    continue;
                }
            };
            let topic = TopicId(row.topic_id);
            if let Some(id) = own {
                self.forget_position(topic, id);
            }
            let label = match labels.get(&topic) {
                Some(label) => label.clone(),
                None => self.broker.label_of(self.db(), topic).await?,
            };
            labels.insert(topic, label.clone());
            let Some(label) = label else { continue };
            // Every node drops these together with their topic.
            if label.is_deleted {
                loaded.pop_if(|id| Some(*id) == own);
            }
            if row.transport.parse().is_ok_and(is_sent_unsubscribe_links) {
                match label.decode(row, &self.broker.0.sealer) {
                    Ok(subscription) => emailed.push(subscription),
                    Err(error) => warn_unreadable(id.as_deref(), &error),
                }
            }
        }
        self.keep_unsubscribe_links(&emailed).await?;
        let keys: Vec<_> = ids.iter().map(|id| id.hex()).collect();
        Entity::delete_many().filter(Column::Id.is_in(&keys)).exec(self.db()).await?;
        if ids.len() > 1 {
            self.lock_progress(ids).await?;
        }
        let of_these = progress::Column::SubscriptionId.is_in(&keys);
        progress::Entity::delete_many().filter(of_these).exec(self.db()).await?;
        self.drop_notices_of(ids).await?;
        loaded.into_iter().for_each(|id| self.changed(Change::Subscription(id)));
        Ok(())
    }

    /// Takes the locks in the order in which everyone else takes them, which a delete would not.
    pub(crate) async fn lock_progress(&self, ids: &[SubscriptionId]) -> Result<()> {
        if self.broker.0.store.is_shared() {
            let (keys, of) = (ids.iter().map(|id| id.hex()), progress::Column::SubscriptionId);
            let rows = progress::Entity::find().select_only().column(of).filter(of.is_in(keys));
            rows.order_by_asc(of).lock_exclusive().into_tuple::<String>().all(self.db()).await?;
        }
        Ok(())
    }

    /// Deletes the rows of a topic that [`Self::delete_all`] could not be given, as their ids are damaged.
    pub(crate) async fn delete_remains_of(&self, topic: TopicId) -> Result<()> {
        let of_topic = || Column::TopicId.eq(topic.0);
        let members = || Entity::find().select_only().column(Column::Id).filter(of_topic()).into_query();
        let progress = progress::Column::SubscriptionId.in_subquery(members());
        progress::Entity::delete_many().filter(progress).exec(self.db()).await?;
        let notices = notice::Column::SubscriptionId.in_subquery(members());
        notice::Entity::delete_many().filter(notices).exec(self.db()).await?;
        Entity::delete_many().filter(of_topic()).exec(self.db()).await?;
        Ok(())
    }
}
