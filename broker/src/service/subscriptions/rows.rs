//! Locking, reading and writing subscriptions in a transaction.

use std::collections::{BTreeSet, HashMap};

use belfry_entity::subscription::{Column, Entity, Model};
use belfry_entity::{progress, topic};
use sea_orm::sea_query::{Expr, OnConflict};
use sea_orm::{
    ColumnTrait, ConnectionTrait, EntityTrait, IntoActiveModel, QueryFilter, QueryOrder, QuerySelect, Select,
};

use super::unsubscribe_links::is_sent_unsubscribe_links;
use crate::catalog::{Change, Topic};
use crate::cursor::Progress;
use crate::model::{Error, Result, State, Subscription, SubscriptionId, Timestamp, TopicId};
use crate::service::Broker;
use crate::service::transaction::CatalogTransaction;
use crate::store::{insert_subscriptions, read_ids, read_rows, replace_subscriptions};

/// How many subscriptions one transaction changes or deletes. On SQLite every publish waits for it.
pub(crate) const BATCH: usize = 100;

pub(super) fn with_ids(ids: &[SubscriptionId]) -> Select<Entity> {
    Entity::find().filter(Column::Id.is_in(ids.iter().map(|id| id.hex()))).order_by_asc(Column::Id)
}

pub(super) fn warn_unreadable(id: Option<&str>, error: &Error) {
    let subscription = id.and_then(SubscriptionId::from_hex).map(SubscriptionId::abridged);
    tracing::warn!(%error, subscription, "skipping a subscription that cannot be read");
}

impl Broker {
    /// Reads a batch of subscriptions as they are stored, without locks and without loading them.
    pub(crate) async fn read_subscriptions(&self, ids: &[SubscriptionId]) -> Result<Vec<Subscription>> {
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        self.read_selected(&self.0.store.read, with_ids(ids)).await
    }

    /// Skips those that cannot be read, so that they do not hold up work on many.
    async fn read_selected(
        &self,
        db: &impl ConnectionTrait,
        select: Select<Entity>,
    ) -> Result<Vec<Subscription>> {
        let rows = read_rows::<_, String>(db, select, Column::Id).await?;
        let lacks_topic = |row: &Model| self.0.catalog.topic_by_id(TopicId(row.topic_id)).is_none();
        if rows.iter().any(|(_, row)| row.as_ref().is_ok_and(lacks_topic)) {
            self.synchronize().await?;
        }
        let mut found = Vec::with_capacity(rows.len());
        for (id, row) in rows {
            match row.and_then(|row| self.decode(row)) {
                Ok(subscription) => found.extend(subscription),
                Err(error) => warn_unreadable(id.as_deref(), &error),
            }
        }
        Ok(found)
    }

    /// None if its topic has been deleted. The catalog must have caught up since the row was read.
    fn decode(&self, row: Model) -> Result<Option<Subscription>> {
        let topic = self.0.catalog.topic_unless_deleted(TopicId(row.topic_id))?;
        topic.map(|topic| Subscription::from_row(row, &topic, &self.0.sealer)).transpose()
    }
}

impl CatalogTransaction<'_> {
    /// Reads a subscription, and locks it until the transaction ends.
    pub async fn find(&self, id: SubscriptionId) -> Result<Option<Subscription>> {
        match Entity::find_by_id(id.hex()).lock_exclusive().one(self.db()).await? {
            Some(row) => self.decode(row).await,
            None => Ok(None),
        }
    }

    /// As [`Self::find`] for a batch, in one statement. It skips those that cannot be read.
    pub async fn find_all(&self, ids: &[SubscriptionId]) -> Result<Vec<Subscription>> {
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        self.broker.read_selected(self.db(), with_ids(ids).lock_exclusive()).await
    }

    pub async fn get(&self, id: SubscriptionId) -> Result<Subscription> {
        self.find(id).await?.ok_or_else(Subscription::not_found)
    }

    /// Reads and locks the live subscriptions that have these identities, which must be locked. One that has
    /// expired, or whose topic has been deleted, releases its identity.
    pub(super) async fn holders_of(
        &mut self,
        identities: &[String],
    ) -> Result<HashMap<String, Result<Subscription>>> {
        let (mut holders, mut expired, mut deleted) = (HashMap::new(), Vec::new(), Vec::new());
        if identities.is_empty() {
            return Ok(holders);
        }
        let select = Entity::find().filter(Column::Identity.is_in(identities.to_vec()));
        let select = select.order_by_asc(Column::Id).lock_exclusive();
        let rows = read_rows::<_, String>(self.db(), select, Column::Identity).await?;
        // Only a name can outlast its topic. The catalog may not know of the deletion yet.
        let named = rows.iter().filter_map(|(_, row)| row.as_ref().ok()).filter(|row| row.name.is_some());
        let topics = named.map(|row| row.topic_id).collect();
        let gone = self.deleted_among(topics).await?;
        for (identity, row) in rows {
            let holder = match row {
                Ok(row) if gone.contains(&row.topic_id) => {
                    deleted.push(row.id);
                    continue;
                }
                Ok(row) => self.decode(row).await.and_then(|holder| holder.ok_or_else(Topic::not_found)),
                Err(error) => Err(error),
            };
            match holder {
                Ok(mut holder) if holder.state() == State::Expired => {
                    holder.identity = None;
                    holder.lifecycle.expire();
                    expired.push(holder);
                }
                holder => holders.extend(identity.map(|identity| (identity, holder))),
            }
        }
        if !deleted.is_empty() {
            let release = Entity::update_many().col_expr(Column::Identity, Expr::value(None::<String>));
            release.filter(Column::Id.is_in(deleted)).exec(self.db()).await?;
        }
        self.save_all(&mut expired).await?;
        Ok(holders)
    }

    async fn deleted_among(&self, mut topics: BTreeSet<i64>) -> Result<BTreeSet<i64>> {
        if !topics.is_empty() {
            let select = topic::Entity::find().filter(topic::Column::Id.is_in(topics.clone()));
            for id in read_ids::<_, i64>(self.db(), select, topic::Column::Id).await? {
                topics.remove(&id);
            }
        }
        Ok(topics)
    }

    async fn decode(&self, row: Model) -> Result<Option<Subscription>> {
        let topic = TopicId(row.topic_id);
        self.broker.look_up(|catalog| catalog.topic_by_id(topic)).await?;
        self.broker.decode(row)
    }

    pub(super) async fn topic(&self, id: TopicId) -> Result<std::sync::Arc<Topic>> {
        self.broker.look_up(|catalog| catalog.topic_by_id(id)).await?.ok_or_else(Topic::not_found)
    }

    /// Writes new subscriptions of one topic. Only their lifecycles have changed since `rows` were made.
    pub(super) async fn insert_all(&mut self, all: &mut [Subscription], mut rows: Vec<Model>) -> Result<()> {
        let Some(first) = all.first() else { return Ok(()) };
        let topic = self.topic(first.topic_id).await?;
        let (positions, now) = (self.take_start_positions(&topic.feed, all).await?, Timestamp::now());
        let mut progress = Vec::with_capacity(all.len());
        for ((subscription, row), position) in all.iter_mut().zip(&mut rows).zip(positions) {
            // A microsecond apart, so that they are listed in the order in which they were given.
            let created_at = Timestamp::from_micros(now.micros() + progress.len() as i64);
            (subscription.created_at, subscription.updated_at) = (created_at, created_at);
            subscription.refresh_new_row(row)?;
            let position = position.unwrap_or_else(|| topic.feed.head());
            progress.push(Progress::at(position).to_row(subscription.id, 0)?.into_active_model());
            self.changed(Change::Subscription(subscription.id));
        }
        insert_subscriptions(&self.inner, &topic.project, rows).await?;
        progress::Entity::insert_many(progress).exec_without_returning(self.db()).await?;
        self.raise_state_events(all).await
    }

    /// Writes a changed subscription. If it has just become active, its cursor moves in the same
    /// transaction.
    pub async fn save(&mut self, subscription: &mut Subscription) -> Result<()> {
        self.save_all(std::slice::from_mut(subscription)).await
    }

    /// As [`Self::save`], for a few hundred subscriptions. The number of statements does not grow with them.
    pub(crate) async fn save_all(&mut self, all: &mut [Subscription]) -> Result<()> {
        let Some(project) = all.first().map(|first| first.project.clone()) else { return Ok(()) };
        let (sealer, mut starting) = (&self.broker.0.sealer, Vec::new());
        let by_topic: Vec<_> = all.chunk_by_mut(|a, b| a.topic_id == b.topic_id).collect();
        for of_topic in by_topic {
            if of_topic.iter().any(|it| it.lifecycle.is_confirmed() && !it.has_position()) {
                let topic = self.topic(of_topic[0].topic_id).await?;
                let positions = self.take_start_positions(&topic.feed, of_topic).await?;
                starting.extend(of_topic.iter().zip(positions).filter_map(|(it, at)| Some((it.id, at?))));
            }
        }
        self.seek_all(starting).await?;

        let ids: Vec<_> = all.iter().map(|it| it.id.hex()).collect();
        let stored = Entity::find().filter(Column::Id.is_in(ids)).all(self.db()).await?;
        let mut stored: HashMap<_, _> = stored.into_iter().map(|row| (row.id.clone(), row)).collect();
        let (mut rows, mut left_behind) = (Vec::with_capacity(all.len()), Vec::new());
        for subscription in all.iter_mut() {
            subscription.updated_at = Timestamp::now();
            let stored = stored.remove(&subscription.id.hex()).ok_or_else(Subscription::not_found)?;
            rows.push(subscription.to_row(sealer, Some(&stored))?);
            if is_sent_unsubscribe_links(subscription.transport) {
                let Subscription { project, topic, sensitive, .. } = &*subscription;
                let before = Subscription::from_row_in(stored, project, topic, *sensitive, sealer)?;
                if before.lifecycle.unsubscribe_epoch() != subscription.lifecycle.unsubscribe_epoch() {
                    left_behind.push(before);
                }
            }
            self.changed(Change::Subscription(subscription.id));
        }
        self.keep_unsubscribe_links(&left_behind).await?;
        replace_subscriptions(&self.inner, &project, rows).await?;
        self.raise_state_events(all).await
    }

    async fn seek_all(&self, positions: Vec<(SubscriptionId, u64)>) -> Result<()> {
        use progress::{Column, Entity};
        if positions.is_empty() {
            return Ok(());
        }
        let ids: Vec<_> = positions.iter().map(|(id, _)| id.hex()).collect();
        let select = Entity::find().filter(Column::SubscriptionId.is_in(ids));
        let stored = select.order_by_asc(Column::SubscriptionId).lock_exclusive().all(self.db()).await?;
        let stored: HashMap<_, _> =
            stored.into_iter().map(|row| (row.subscription_id.clone(), row)).collect();
        let mut rows = Vec::with_capacity(positions.len());
        for (id, position) in positions {
            let row = stored.get(&id.hex()).ok_or_else(Subscription::not_found)?;
            let mut progress = Progress::from_row(row)?;
            progress.seek(position);
            rows.push(progress.to_row(id, row.version + 1)?.into_active_model());
        }
        let replace = OnConflict::column(Column::SubscriptionId)
            .update_columns([Column::Version, Column::Cursor, Column::State])
            .to_owned();
        Entity::insert_many(rows).on_conflict(replace).exec_without_returning(self.db()).await?;
        Ok(())
    }
}
