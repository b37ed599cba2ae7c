//! Deleting a topic at once, and then the rows of its subscriptions in batches.
//!
//! The request removes the topic's row and marks its log as abandoned. From then on its subscriptions count
//! as deleted. If they are more than a batch, it leaves a record, from which any node can remove their rows.

use std::sync::Arc;

use belfry_entity::{log_head, subscription, topic};
use sea_orm::sea_query::Expr;
use sea_orm::{ColumnTrait, ConnectionTrait, EntityTrait, QueryFilter};
use serde::{Deserialize, Serialize};

use crate::catalog::{Change, Topic};
use crate::model::{Caller, Result, Sealer, Subscription, Timestamp, TopicId, TopicName};
use crate::service::transaction::CatalogTransaction;
use crate::service::{BATCH, Broker};
use crate::store::{ListScope, SubscriptionList, delete_record, read_record, read_records, write_record};

const DELETIONS: &str = "topic deletions";

/// What is needed of a topic to read its subscriptions. It is also the record of a deletion.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct TopicLabel {
    id: TopicId,
    project: Arc<str>,
    name: Arc<str>,
    sensitive: bool,
    #[serde(skip)]
    pub is_deleted: bool,
}

impl TopicLabel {
    fn of(topic: &Topic) -> Self {
        let (project, name) = (topic.project.clone(), topic.name.clone());
        Self { id: topic.id, project, name, sensitive: topic.settings.sensitive, is_deleted: false }
    }

    pub fn decode(&self, row: subscription::Model, sealer: &Sealer) -> Result<Subscription> {
        Subscription::from_row_in(row, &self.project, &self.name, self.sensitive, sealer)
    }
}

impl Broker {
    /// Deletes the topic and its subscriptions. Its messages, and the rows of a large list, are removed in the
    /// background.
    pub async fn delete_topic(&self, caller: &Caller, name: &TopicName) -> Result<Arc<Topic>> {
        let topic = self.topic(caller, name).await?;
        let mut transaction = self.begin_change().await?;
        transaction.delete_topic(topic.id).await?;
        transaction.commit().await?;
        self.0.topic_deleted.notify_one();
        Ok(topic)
    }

    /// The label of a topic that is loaded, or that is deleted and may still have rows of subscriptions.
    pub(crate) async fn label_of(
        &self,
        db: &impl ConnectionTrait,
        id: TopicId,
    ) -> Result<Option<TopicLabel>> {
        if let Some(topic) = self.0.catalog.topic_by_id(id) {
            return Ok(Some(TopicLabel::of(&topic)));
        }
        if let Some(label) = self.deletion_of(db, id).await? {
            return Ok(Some(label));
        }
        match self.look_up(|catalog| catalog.topic_by_id(id)).await? {
            Some(topic) => Ok(Some(TopicLabel::of(&topic))),
            // It may have been deleted between the two.
            None => self.deletion_of(db, id).await,
        }
    }

    async fn deletion_of(&self, db: &impl ConnectionTrait, id: TopicId) -> Result<Option<TopicLabel>> {
        let label = read_record::<TopicLabel>(db, &self.0.sealer, DELETIONS, &id.0.to_string()).await?;
        Ok(label.map(|label| TopicLabel { is_deleted: true, ..label }))
    }

    /// Whether a deleted topic may still have rows of subscriptions.
    pub(crate) async fn is_being_purged(&self, id: TopicId) -> Result<bool> {
        Ok(self.deletion_of(&self.0.store.read, id).await?.is_some())
    }

    /// Removes the rows that the subscriptions of deleted topics have left.
    pub(crate) async fn finish_topic_deletions(&self) -> Result<()> {
        let mut outcome = Ok(());
        for topic in read_records::<TopicLabel>(&self.0.store.read, &self.0.sealer, DELETIONS).await? {
            outcome = outcome.and(self.purge_subscriptions(&topic).await);
        }
        outcome
    }

    async fn purge_subscriptions(&self, topic: &TopicLabel) -> Result<()> {
        let mut list = SubscriptionList::all(ListScope::of_topic(&topic.project, topic.id));
        while let Some(ids) = list.next(&self.0.store.read, BATCH).await? {
            let mut transaction = self.begin_change().await?;
            transaction.delete_all(&ids).await?;
            transaction.commit().await?;
        }
        let transaction = self.begin_change().await?;
        transaction.delete_remains_of(topic.id).await?;
        delete_record(&transaction.inner, DELETIONS, &topic.id.0.to_string()).await?;
        transaction.commit().await
    }
}

impl CatalogTransaction<'_> {
    /// Deletes a topic, and marks what it leaves for the purge.
    pub(crate) async fn delete_topic(&mut self, id: TopicId) -> Result<()> {
        self.changed(Change::Topic(id));
        let topic = self.broker.look_up(|catalog| catalog.topic_by_id(id)).await?;
        if let Some(topic) = &topic {
            super::index::delete_checkpoint(&self.inner, topic).await?;
        }
        // This waits for the creates that hold the row, and lets no more follow.
        if topic::Entity::delete_by_id(id.0).exec(self.db()).await?.rows_affected == 0 {
            return Ok(());
        }
        let project = topic.as_ref().map_or("", |topic| &topic.project);
        let mut list = SubscriptionList::all(ListScope::of_topic(project, id));
        let ids = list.next(self.db(), BATCH).await?.unwrap_or_default();
        // Only the deletion of a project reaches a topic that cannot be read, and it has emptied it.
        match topic.as_deref().filter(|_| list.bookmark().is_some()) {
            Some(large) => {
                let (key, value) = (id.0.to_string(), serde_json::to_vec(&TopicLabel::of(large))?);
                let sealer = &self.broker.0.sealer;
                write_record(&self.inner, sealer, DELETIONS, &key, value, Timestamp::NEVER).await?;
            }
            None => {
                self.delete_all(&ids).await?;
                self.delete_remains_of(id).await?;
            }
        }
        log_head::Entity::update_many()
            .col_expr(log_head::Column::Abandoned, Expr::value(true))
            .filter(log_head::Column::TopicId.eq(id.0))
            .exec(self.db())
            .await?;
        Ok(())
    }
}
