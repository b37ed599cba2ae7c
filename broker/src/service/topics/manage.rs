//! Creating, changing and finding topics.

use std::sync::Arc;

use belfry_entity::{log_head, topic};
use sea_orm::{ActiveModelTrait, ColumnTrait, EntityTrait, IntoActiveModel, QueryFilter, QuerySelect};

use crate::catalog::{Change, Topic};
use crate::model::{
    Caller, Code, LogKind, Missing, Result, Role, Subscription, Timestamp, TopicId, TopicName, TopicSettings,
    rewrite_json,
};
use crate::service::Broker;
use crate::service::access::hold_project;

impl Broker {
    /// Creates the topic or changes it, and returns whether it is new. `change` is given the settings, and
    /// whether the topic exists; if it fails, nothing changes.
    pub async fn put_topic(
        &self,
        caller: &Caller,
        name: &TopicName,
        change: impl FnOnce(&mut TopicSettings, bool) -> Result<()>,
    ) -> Result<(Arc<Topic>, bool)> {
        self.put_topic_on(caller, name, None, change).await
    }

    /// As [`Self::put_topic`], for a `change` that chooses the log. A stream is made before the
    /// transaction, so that a slow NATS holds up no other write.
    pub async fn put_topic_on(
        &self,
        caller: &Caller,
        name: &TopicName,
        log: Option<LogKind>,
        change: impl FnOnce(&mut TopicSettings, bool) -> Result<()>,
    ) -> Result<(Arc<Topic>, bool)> {
        caller.require_on(Role::Admin, name)?;
        let project = caller.project();
        self.0.catalog.require_readable_topic(project, name)?;
        if log != Some(LogKind::JetStream) {
            return self.write_topic(project, name, None, change).await;
        }
        if let Some(topic) = self.look_up(|catalog| catalog.topic(project, name)).await? {
            let written = self.write_topic(project, name, None, change).await?;
            topic.feed.replace_if_missing().await?;
            return Ok(written);
        }
        let (log, id) = (self.0.logs.of(LogKind::JetStream)?, TopicId::random());
        log.create(id, 0).await?;
        let outcome = self.write_topic(project, name, Some(id), change).await;
        let unused = match &outcome {
            Ok((_, new)) => !new,
            // After a fault the commit may have happened all the same.
            Err(error) => !matches!(error.code, Code::Unavailable | Code::Internal),
        };
        if unused && let Err(error) = log.destroy(id).await {
            tracing::warn!(%error, "an empty stream is left behind");
        }
        outcome
    }

    /// A new topic takes the id `prepared`, whose log exists already.
    async fn write_topic(
        &self,
        project: &str,
        name: &str,
        prepared: Option<TopicId>,
        change: impl FnOnce(&mut TopicSettings, bool) -> Result<()>,
    ) -> Result<(Arc<Topic>, bool)> {
        let mut transaction = self.begin_change().await?;
        transaction.lock(&format!("topic {project} {name}")).await?;
        let named = topic::Entity::find()
            .filter(topic::Column::Project.eq(project))
            .filter(topic::Column::Name.eq(name));
        let existing = named.lock_exclusive().one(transaction.db()).await?;
        let before =
            existing.as_ref().map(|row| serde_json::from_str::<TopicSettings>(&row.settings)).transpose()?;
        let mut settings = before.clone().unwrap_or_default();
        change(&mut settings, existing.is_some())?;
        settings.check()?;
        if before.as_ref().is_some_and(|b| (b.sensitive, b.log) != (settings.sensitive, settings.log)) {
            return Err(Code::FixedSetting
                .because("`sensitive` and `log` are fixed when a topic is created. Make a new topic."));
        }
        let log = self.0.logs.of(settings.log)?;

        let (now, json) = (Timestamp::now().micros(), serde_json::to_string(&settings)?);
        let id = existing.as_ref().map(|row| TopicId(row.id)).or(prepared).unwrap_or_else(TopicId::random);
        match existing {
            Some(_) if before.as_ref() == Some(&settings) => {}
            Some(row) => {
                let row = topic::Model {
                    settings: rewrite_json(&row.settings, &settings)?,
                    updated_at: now,
                    ..row
                };
                topic::Entity::update_many()
                    .set(row.into_active_model().reset_all())
                    .filter(topic::Column::Id.eq(id.0))
                    .exec(transaction.db())
                    .await?;
            }
            None => {
                hold_project(&transaction.inner, project).await?;
                if prepared.is_none() {
                    log.create(id, 0).await?;
                }
                let (project, name) = (project.into(), name.into());
                let row = topic::Model {
                    id: id.0,
                    project,
                    name,
                    settings: json,
                    created_at: now,
                    updated_at: now,
                };
                topic::Entity::insert(row.into_active_model())
                    .exec_without_returning(transaction.db())
                    .await?;
                let head = log_head::Model {
                    topic_id: id.0,
                    first: 0,
                    head: 0,
                    last_published_at: 0,
                    abandoned: false,
                };
                log_head::Entity::insert(head.into_active_model())
                    .exec_without_returning(transaction.db())
                    .await?;
            }
        }
        transaction.changed(Change::Topic(id));
        transaction.commit().await?;
        Ok((self.0.catalog.topic_by_id(id).ok_or_else(Topic::not_found)?, before.is_none()))
    }

    /// Requires an admin key.
    pub async fn topic(&self, caller: &Caller, name: &TopicName) -> Result<Arc<Topic>> {
        caller.require_on(Role::Admin, name)?;
        self.synchronize().await?;
        self.0.catalog.require_readable_topic(caller.project(), name)?;
        self.0.catalog.topic(caller.project(), name).ok_or_else(Topic::not_found)
    }

    /// The topics that an admin key covers, sorted by name.
    pub async fn topics(&self, caller: &Caller) -> Result<Vec<Arc<Topic>>> {
        self.topic_page(caller, "", usize::MAX).await
    }

    /// The first `most` of [`Self::topics`] whose names sort after `after`.
    pub async fn topic_page(&self, caller: &Caller, after: &str, most: usize) -> Result<Vec<Arc<Topic>>> {
        let key = caller.require(Role::Admin)?;
        self.synchronize().await?;
        Ok(self.0.catalog.topic_page(caller.project(), after, most, |name| key.rights.covers(name)))
    }

    /// For the worker pool. None once the topic has been deleted.
    pub fn topic_of(&self, subscription: &Subscription) -> Option<Arc<Topic>> {
        self.0.catalog.topic_by_id(subscription.topic_id)
    }

    /// How many subscriptions the topic has, in any state.
    pub fn subscription_count(&self, topic: &Topic) -> usize {
        self.0.catalog.count_of(topic.id)
    }

    /// The topic that a publish or a subscribe is for. The caller's rights have been checked.
    pub(crate) async fn open_topic(
        &self,
        caller: &Caller,
        name: &TopicName,
        missing: &Missing,
    ) -> Result<Arc<Topic>> {
        if let Some(topic) = self.look_up(|catalog| catalog.topic(caller.project(), name)).await? {
            return Ok(topic);
        }
        self.0.catalog.require_readable_topic(caller.project(), name)?;
        let initial = match missing {
            Missing::Create(settings) => (**settings).clone(),
            Missing::CreateForAdmin if caller.is_admin() => TopicSettings::default(),
            Missing::CreateForAdmin | Missing::Refuse => return Err(Topic::not_found()),
        };
        self.require_room_for_topic(caller)?;
        let create = self.write_topic(caller.project(), name, None, |settings, exists| {
            if !exists {
                *settings = initial;
            }
            Ok(())
        });
        Ok(Box::pin(create).await?.0)
    }
}
