//! Loading subscriptions by id, each with its progress.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use belfry_entity::{log_head, progress, subscription};
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter};

use super::Loader;
use crate::catalog::subscription_row::RowParser;
use crate::catalog::{Presence, Row, Standing, Topic};
use crate::cursor::Cursor;
use crate::model::{BlockId, Code, Error, Result, Subscription, SubscriptionId, TopicId};
use crate::store::{Positions, ROWS_PER_STATEMENT, SavedProgress, read_ids, read_joined, read_rows};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reason {
    /// Many are loaded together, and can share one scan of the log.
    Start,
    Change,
    /// It is idle, and needed now.
    Need,
}

/// Subscriptions' rows, with the id and the progress of each in the same order.
#[derive(Default)]
struct Page {
    ids: Vec<SubscriptionId>,
    rows: Vec<subscription::Model>,
    progress: Vec<Option<Result<progress::Model>>>,
    /// Those whose own row cannot be decoded.
    damaged: Vec<(SubscriptionId, Error)>,
}

impl Loader {
    /// The cursor of each subscription that exists, in the same order. Idle ones are loaded.
    pub async fn cursors(&self, ids: &[SubscriptionId]) -> Result<Vec<Option<Arc<Cursor>>>> {
        let mut cursors = Vec::with_capacity(ids.len());
        for some in ids.chunks(ROWS_PER_STATEMENT) {
            let mut found = self.catalog.find_all(some);
            let idle = some.iter().zip(&found).filter(|(_, presence)| matches!(presence, Presence::Idle));
            let idle: Vec<_> = idle.map(|(id, _)| *id).collect();
            if !idle.is_empty() {
                let _loading = self.catalog.loading.lock().await;
                self.load_subscriptions(&self.catalog.not_loaded(idle), Reason::Need).await?;
                found = self.catalog.find_all(some);
            }
            cursors.extend(found.into_iter().map(|presence| match presence {
                Presence::Loaded(cursor) => Some(cursor),
                Presence::Idle | Presence::Absent => None,
            }));
        }
        Ok(cursors)
    }

    pub(super) async fn load_subscriptions(&self, ids: &[SubscriptionId], reason: Reason) -> Result<()> {
        if ids.is_empty() {
            return Ok(());
        }
        let Page { ids: found, rows, progress, damaged } = self.read_page(ids).await?;
        if found.len() < ids.len() {
            let stored: HashSet<_> = found.iter().chain(damaged.iter().map(|(id, _)| id)).collect();
            ids.iter().filter(|id| !stored.contains(id)).for_each(|id| self.remove_subscription(*id));
        }
        damaged.iter().for_each(|(id, error)| self.set_subscription_aside(*id, error));
        let deleted_topics = self.load_missing_topics(&rows).await?;
        let db = &self.store.read;
        let blocks =
            found.iter().zip(&rows).map(|(id, row)| BlockId::of(TopicId(row.topic_id), *id)).collect();
        let (standing, positions) =
            tokio::try_join!(Standing::of_rows(db, &rows), Positions::of(db, blocks))?;
        let (mut parser, mut incomplete) = (RowParser::new(), Vec::new());
        for ((id, row), progress) in found.into_iter().zip(rows).zip(progress) {
            let topic_id = TopicId(row.topic_id);
            match (self.catalog.topic_by_id(topic_id), progress) {
                (Some(topic), Some(progress)) => {
                    let put = progress.and_then(|progress| {
                        let subscription = parser.subscription(row, &topic, &self.sealer)?;
                        let saved = positions.apply(topic_id, id, progress)?;
                        self.put_subscription(self.checked(&standing, subscription), &topic, &saved, reason)
                    });
                    put.unwrap_or_else(|error| self.set_subscription_aside(id, &error));
                }
                (None, _) if self.catalog.is_set_aside(&Row::Topic(topic_id)) => {
                    let mut maps = self.catalog.maps.write();
                    maps.subscriptions.remove(id);
                    maps.set_aside.remove(&Row::Subscription(id));
                    maps.set_aside.wait_for(topic_id, id);
                }
                (None, _) if deleted_topics.contains(&topic_id) => self.remove_subscription(id),
                _ => incomplete.push(id),
            }
        }
        self.set_incomplete_aside(&incomplete).await
    }

    async fn read_page(&self, ids: &[SubscriptionId]) -> Result<Page> {
        let (db, mut page) = (&self.store.read, Page::default());
        if let Some(joined) = read_joined(db, ids).await? {
            for (row, progress) in joined {
                page.ids.push(SubscriptionId::from_stored(&row.id)?);
                page.rows.push(row);
                page.progress.push(Some(Ok(progress)));
            }
            return Ok(page);
        }
        let (own, of) = (subscription::Column::Id, progress::Column::SubscriptionId);
        let listed = || ids.iter().map(|id| id.hex());
        let rows =
            read_rows::<_, String>(db, subscription::Entity::find().filter(own.is_in(listed())), own).await?;
        // Read second, so that progress is never older than the state that goes with it.
        let progress =
            read_rows::<_, String>(db, progress::Entity::find().filter(of.is_in(listed())), of).await?;
        let mut progress: HashMap<_, _> = progress.into_iter().collect();
        for (text, row) in rows {
            let id = SubscriptionId::from_stored(text.as_deref().unwrap_or_default())?;
            match row {
                Ok(row) => {
                    page.ids.push(id);
                    page.rows.push(row);
                    page.progress.push(progress.remove(&text));
                }
                Err(error) => page.damaged.push((id, error)),
            }
        }
        Ok(page)
    }

    /// This node may learn of another node's new subscription before it learns of the subscription's topic.
    /// Returns the deleted topics, if any is missing.
    async fn load_missing_topics(&self, rows: &[subscription::Model]) -> Result<HashSet<TopicId>> {
        let is_missing = |id: &i64| {
            let id = TopicId(*id);
            self.catalog.topic_by_id(id).is_none() && !self.catalog.is_set_aside(&Row::Topic(id))
        };
        let topics: BTreeSet<i64> = rows.iter().map(|row| row.topic_id).collect();
        let missing: Vec<i64> = topics.into_iter().filter(is_missing).collect();
        if missing.is_empty() {
            return Ok(HashSet::new());
        }
        self.load_topics(Some(missing.clone())).await?;
        self.deleted_topics(Some(missing)).await
    }

    /// The topics, of these or of all, whose subscriptions are being deleted in the background.
    pub(super) async fn deleted_topics(&self, among: Option<Vec<i64>>) -> Result<HashSet<TopicId>> {
        let (id, abandoned) = (log_head::Column::TopicId, log_head::Column::Abandoned.eq(true));
        let condition = sea_orm::Condition::all().add(abandoned).add_option(among.map(|ids| id.is_in(ids)));
        let ids = read_ids(&self.store.read, log_head::Entity::find().filter(condition), id).await?;
        Ok(ids.into_iter().map(TopicId).collect())
    }

    /// These lack their topic or their progress. That is not an error if they were deleted between the reads.
    async fn set_incomplete_aside(&self, ids: &[SubscriptionId]) -> Result<()> {
        if ids.is_empty() {
            return Ok(());
        }
        let own = subscription::Column::Id;
        let select = subscription::Entity::find().filter(own.is_in(ids.iter().map(|id| id.hex())));
        let stored: HashSet<_> = super::well_formed(read_ids(&self.store.read, select, own).await?).collect();
        for &id in ids {
            if stored.contains(&id) {
                self.set_subscription_aside(
                    id,
                    &Code::Internal.because("Its topic or its progress is missing."),
                );
            } else {
                self.remove_subscription(id);
            }
        }
        Ok(())
    }

    fn put_subscription(
        &self,
        subscription: Subscription,
        topic: &Topic,
        saved: &SavedProgress,
        reason: Reason,
    ) -> Result<()> {
        let (id, subscription) = (subscription.id, Arc::new(subscription));
        if let Some(cursor) = self.catalog.loaded(id) {
            let (mut maps, before) = (self.catalog.maps.write(), cursor.subscription());
            cursor.update(subscription.clone(), saved)?;
            maps.subscriptions.update(&before, &subscription, topic);
            drop(maps);
            self.followers.wake(id);
            return Ok(());
        }
        let cursor = Cursor::new(&self.ready, &self.saver, topic.feed.clone(), subscription, saved)?;
        let mut maps = self.catalog.maps.write();
        let was_idle = maps.subscriptions.insert(&cursor, topic);
        let was_set_aside = maps.set_aside.remove(&Row::Subscription(id));
        cursor.start(reason == Reason::Start);
        drop(maps);
        if was_set_aside {
            // A replay may have been asked for meanwhile.
            cursor.expect_replays();
        } else if was_idle && reason == Reason::Change {
            cursor.wake();
        }
        Ok(())
    }

    fn remove_subscription(&self, id: SubscriptionId) {
        let mut maps = self.catalog.maps.write();
        maps.subscriptions.remove(id);
        maps.set_aside.remove(&Row::Subscription(id));
        drop(maps);
        self.followers.wake(id);
    }

    fn set_subscription_aside(&self, id: SubscriptionId, error: &Error) {
        let mut maps = self.catalog.maps.write();
        maps.set_aside.add(Row::Subscription(id), error);
        maps.subscriptions.remove(id);
        drop(maps);
        self.followers.wake(id);
    }
}
