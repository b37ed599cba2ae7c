//! Reading rows into the catalogue: all of them at start-up, and the changed ones afterwards.
//!
//! Each query reads many rows. A row that cannot be read is set aside, and only a failure of the database
//! fails a load.

mod access;
mod subscriptions;
mod summaries;
mod topics;

use std::sync::Arc;

use belfry_entity::{api_key, dead_letter, project, template, topic};
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter, QuerySelect};
use tokio::sync::Notify;

use self::subscriptions::Reason;
use super::{Catalog, Change, Row};
use crate::cursor::Saver;
use crate::log::{FeedServices, Logs};
use crate::model::{Result, Sealer, SubscriptionId, TopicId};
use crate::store::{ROWS_PER_STATEMENT, Store, read_ids, read_rows};
use crate::sync::{Followers, ReadyQueue};

/// Everything needed to turn rows into working topics and cursors, and to signal the changes.
pub(crate) struct Loader {
    pub catalog: Arc<Catalog>,
    pub store: Store,
    pub sealer: Sealer,
    pub logs: Logs,
    pub feeds: Arc<FeedServices>,
    pub saver: Arc<Saver>,
    pub ready: Arc<ReadyQueue>,
    pub followers: Arc<Followers>,
    pub notices: Arc<Notify>,
    pub events: Arc<Notify>,
}

impl Loader {
    pub async fn load_catalog(&self) -> Result<()> {
        let _loading = self.catalog.loading.lock().await;
        self.load_projects(None).await?;
        self.load_keys(None).await?;
        self.load_topics(None).await?;
        self.load_all_subscriptions().await?;
        for ids in self.replaying().await?.chunks(ROWS_PER_STATEMENT) {
            self.load_subscriptions(ids, Reason::Start).await?;
            ids.iter().for_each(|id| self.expect_replays(*id));
        }
        Ok(())
    }

    /// Lists everything in the database or in memory as changed, for a node that may have missed changes.
    pub async fn everything(&self) -> Result<Vec<Change>> {
        let db = &self.store.read;
        let mut all = vec![Change::Subscriptions, Change::Notices, Change::Events];
        let projects = read_ids(db, project::Entity::find(), project::Column::Name).await?;
        all.extend(projects.into_iter().map(Change::Project));
        let keys = read_ids(db, api_key::Entity::find(), api_key::Column::Id).await?;
        all.extend(keys.into_iter().map(Change::Key));
        let topics = read_ids(db, topic::Entity::find(), topic::Column::Id).await?;
        all.extend(topics.into_iter().map(TopicId).map(Change::Topic));
        all.extend(self.replaying().await?.into_iter().map(Change::Replay));
        let maps = self.catalog.maps.read();
        all.extend(maps.projects.keys().cloned().map(Change::Project));
        all.extend(maps.keys.by_id().keys().cloned().map(Change::Key));
        all.extend(maps.topics.keys().flat_map(|id| [Change::Topic(*id), Change::Messages(*id)]));
        Ok(all)
    }

    async fn replaying(&self) -> Result<Vec<SubscriptionId>> {
        let replaying =
            dead_letter::Entity::find().filter(dead_letter::Column::Replaying.eq(true)).distinct();
        let ids = read_ids(&self.store.read, replaying, dead_letter::Column::SubscriptionId).await?;
        Ok(well_formed(ids).collect())
    }

    /// Drops every topic with its cached messages and its cursors, unsaved. [`Self::everything`] must follow.
    pub async fn forget_topics(&self) {
        let _loading = self.catalog.loading.lock().await;
        let mut maps = self.catalog.maps.write();
        maps.forgotten += 1;
        maps.subscriptions.all_loaded().for_each(|cursor| cursor.abandon());
        for id in maps.topics.keys().copied().collect::<Vec<_>>() {
            maps.remove_topic(id);
        }
        drop(maps);
        self.followers.wake_all();
    }

    /// Checks whether the rows that are set aside have been repaired. With none, it makes no query.
    pub async fn retry_set_aside(&self) -> Result<()> {
        let rows = self.catalog.maps.read().set_aside.rows();
        let mut changes = Vec::new();
        for row in rows {
            match row {
                Row::Project(name) => changes.push(Change::Project(name)),
                Row::Key(id) => changes.push(Change::Key(id)),
                Row::Topic(id) => changes.push(Change::Topic(id)),
                Row::Subscription(id) => changes.push(Change::Subscription(id)),
                Row::Template(id) => {
                    let select = template::Entity::find_by_id(&id);
                    let rows = read_rows(&self.store.read, select, template::Column::Id).await?;
                    if rows.is_empty() {
                        self.catalog.maps.write().set_aside.remove(&Row::Template(id));
                    }
                    self.catalog.readable_templates(rows);
                }
                Row::Nameless(..) => {}
            }
        }
        for page in changes.chunks(ROWS_PER_STATEMENT) {
            self.apply_changes(page.to_vec()).await?;
        }
        Ok(())
    }

    pub async fn apply_deferred(&self) -> Result<()> {
        match self.catalog.take_deferred() {
            changes if changes.is_empty() => Ok(()),
            changes => Box::pin(self.apply_changes(changes)).await,
        }
    }

    /// Reads the named rows again. If that fails, or is cut short, the rest is tried again later.
    pub async fn apply_changes(&self, mut changes: Vec<Change>) -> Result<()> {
        struct Unapplied<'a>(&'a Catalog, std::vec::IntoIter<Change>);
        impl Drop for Unapplied<'_> {
            fn drop(&mut self) {
                self.0.defer(self.1.by_ref().collect());
            }
        }
        changes.sort();
        changes.dedup();
        let mut unapplied = Unapplied(&self.catalog, changes.into_iter());
        let _loading = self.catalog.loading.lock().await;
        while let Some(page) = unapplied.1.as_slice().chunks(ROWS_PER_STATEMENT).next() {
            self.reload(page).await?;
            unapplied.1.nth(ROWS_PER_STATEMENT - 1);
        }
        Ok(())
    }

    async fn reload(&self, page: &[Change]) -> Result<()> {
        let (mut projects, mut keys) = (Vec::new(), Vec::new());
        let (mut topics, mut subscriptions) = (Vec::new(), Vec::new());
        for change in page {
            match change {
                Change::Project(name) => projects.push(name.clone()),
                Change::Key(id) => keys.push(id.clone()),
                Change::Topic(id) => topics.push(id.0),
                Change::Subscription(id) | Change::Replay(id) => subscriptions.push(*id),
                Change::Messages(id) => {
                    if let Some(topic) = self.catalog.topic_by_id(*id) {
                        topic.feed.evict(0..u64::MAX);
                    }
                }
                Change::Subscriptions | Change::Notices | Change::Events => {}
            }
        }
        if !projects.is_empty() {
            self.load_projects(Some(projects)).await?;
        }
        if !keys.is_empty() {
            self.load_keys(Some(keys)).await?;
        }
        if !topics.is_empty() {
            self.load_topics(Some(topics)).await?;
            subscriptions.extend(self.catalog.maps.read().set_aside.done_waiting());
        }
        if page.contains(&Change::Subscriptions) {
            Box::pin(self.load_all_subscriptions()).await?;
        }
        for ids in subscriptions.chunks(ROWS_PER_STATEMENT) {
            self.load_subscriptions(ids, Reason::Change).await?;
        }
        // These act on subscriptions, which must be loaded first.
        for change in page {
            match change {
                Change::Replay(id) => self.expect_replays(*id),
                Change::Notices => self.notices.notify_one(),
                Change::Events => self.events.notify_one(),
                _ => {}
            }
        }
        Ok(())
    }

    fn expect_replays(&self, id: SubscriptionId) {
        if let Some(cursor) = self.catalog.loaded(id) {
            cursor.expect_replays();
        }
    }
}

fn well_formed(ids: Vec<String>) -> impl Iterator<Item = SubscriptionId> {
    ids.into_iter().filter_map(|id| SubscriptionId::from_stored(&id).ok())
}
