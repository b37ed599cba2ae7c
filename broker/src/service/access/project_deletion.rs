//! Deleting a project with all that belongs to it, in batches.
//!
//! The first transaction swaps the project's row for a record that it is being deleted, and the last one
//! removes that record. While it is there the name cannot be used again, and any node can continue the work.

use belfry_entity::{api_key, project, subscription, template, topic};
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter, QuerySelect};

use super::projects::{check_project_name, project_not_found};
use crate::catalog::Change;
use crate::model::{Caller, Code, DEFAULT_PROJECT, Result, SubscriptionId, Timestamp, TopicId};
use crate::service::Broker;
use crate::service::transaction::CatalogTransaction;
use crate::store::{delete_record, read_record, read_records, write_record};

const DELETIONS: &str = "project deletions";
/// Keys or subscriptions per transaction. On SQLite every publish waits for it.
const ROWS_AT_ONCE: u64 = 100;
const TOPICS_AT_ONCE: u64 = 25;

impl Broker {
    /// Returns once the project's keys, templates, subscriptions, history and topics are gone. Its messages
    /// are removed in the background, and its opt-outs stay. Requires the root key.
    pub async fn delete_project(&self, caller: &Caller, name: &str) -> Result<()> {
        if !caller.is_root() {
            return Err(Code::Forbidden.because("Only the root key deletes projects."));
        }
        if name == DEFAULT_PROJECT {
            return Err(
                Code::WrongState.because("The project `default` holds the root key, and cannot be deleted.")
            );
        }
        check_project_name(name).map_err(|_| project_not_found())?;
        let (broker, name) = (self.clone(), name.to_owned());
        let work = async move {
            broker.begin_deletion(&name).await?;
            broker.finish_deletion(&name).await
        };
        self.detached(work).await
    }

    /// Resumes the deletions that a fault or a restart has interrupted.
    pub(crate) async fn finish_project_deletions(&self) -> Result<()> {
        let mut outcome = Ok(());
        for name in read_records::<String>(&self.0.store.read, &self.0.sealer, DELETIONS).await? {
            outcome = outcome.and(self.finish_deletion(&name).await);
        }
        outcome
    }

    async fn begin_deletion(&self, name: &str) -> Result<()> {
        let mut transaction = self.begin_change().await?;
        if transaction.is_being_deleted(name).await? {
            return Ok(());
        }
        if project::Entity::delete_by_id(name).exec(transaction.db()).await?.rows_affected == 0 {
            return Err(project_not_found());
        }
        let value = serde_json::to_vec(name)?;
        write_record(&transaction.inner, &self.0.sealer, DELETIONS, name, value, Timestamp::NEVER).await?;
        transaction.changed(Change::Project(name.into()));
        transaction.commit().await
    }

    async fn finish_deletion(&self, name: &str) -> Result<()> {
        loop {
            let mut transaction = self.begin_change().await?;
            // Checked for each batch: another node may have finished, and the name may belong to a new
            // project.
            if !transaction.is_being_deleted(name).await? {
                break;
            }
            if !transaction.delete_some_keys(name).await? && !transaction.delete_some_topics(name).await? {
                let templates = template::Entity::delete_many().filter(template::Column::Project.eq(name));
                templates.exec(transaction.db()).await?;
                delete_record(&transaction.inner, DELETIONS, name).await?;
                tracing::info!(project = name, "deleted a project");
            }
            transaction.commit().await?;
        }
        self.0.topic_deleted.notify_one();
        self.synchronize().await
    }
}

impl CatalogTransaction<'_> {
    /// The answer holds until the transaction ends.
    pub(super) async fn is_being_deleted(&self, project: &str) -> Result<bool> {
        self.lock(&format!("project {project}")).await?;
        Ok(read_record::<String>(self.db(), &self.broker.0.sealer, DELETIONS, project).await?.is_some())
    }

    /// Returns whether there were any.
    async fn delete_some_keys(&mut self, project: &str) -> Result<bool> {
        let keys = api_key::Entity::find().select_only().column(api_key::Column::Id);
        let keys = keys.filter(api_key::Column::Project.eq(project)).limit(ROWS_AT_ONCE);
        let ids: Vec<String> = keys.into_tuple().all(self.db()).await?;
        if ids.is_empty() {
            return Ok(false);
        }
        api_key::Entity::delete_many().filter(api_key::Column::Id.is_in(&ids)).exec(self.db()).await?;
        ids.into_iter().for_each(|id| self.changed(Change::Key(id)));
        Ok(true)
    }

    /// Deletes history first, then subscriptions, then topics. Returns whether there were any topics.
    async fn delete_some_topics(&mut self, project: &str) -> Result<bool> {
        let topics = topic::Entity::find().select_only().column(topic::Column::Id);
        let topics = topics.filter(topic::Column::Project.eq(project)).limit(TOPICS_AT_ONCE);
        let topics: Vec<i64> = topics.into_tuple().all(self.db()).await?;
        if topics.is_empty() {
            return Ok(false);
        }
        let members = subscription::Entity::find().select_only().column(subscription::Column::Id);
        let members = members.filter(subscription::Column::TopicId.is_in(topics.clone())).limit(ROWS_AT_ONCE);
        let members: Vec<String> = members.into_tuple().all(self.db()).await?;
        if members.is_empty() {
            for id in topics {
                self.delete_topic(TopicId(id)).await?;
            }
        } else {
            let ids = members.iter().map(|id| SubscriptionId::from_stored(id));
            self.delete_with_history(ids.collect::<Result<_>>()?).await?;
        }
        Ok(true)
    }
}
