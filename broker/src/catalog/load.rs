//! Reading rows into the catalogue: all of them at start-up, and the changed ones afterwards.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use belfry_entity::{api_key, dead_letter, log_head, progress, project, subscription, topic};
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter, QueryOrder, QuerySelect};
use tokio::sync::Notify;
use tokio::task::JoinSet;

use super::{Catalog, Change, Standing, Topic};
use crate::cursor::{Cursor, Saver};
use crate::log::{AbsentLog, Bounds, Feed, FeedServices, Logs};
use crate::model::{
    Code, Key, LogKind, Result, Sealer, Subscription, SubscriptionId, TopicId, TopicSettings,
};
use crate::store::{ROWS_PER_STATEMENT, Store};
use crate::sync::{Followers, ReadyQueue};

const ROWS_PER_PAGE: u64 = 2000;

/// Holds all that it takes to turn rows into working topics and cursors, and to signal the changes.
pub(crate) struct Loader {
    pub catalog: Arc<Catalog>,
    pub store: Store,
    pub sealer: Sealer,
    pub logs: Logs,
    pub feeds: Arc<FeedServices>,
    pub saver: Arc<Saver>,
    pub ready: ReadyQueue,
    pub followers: Arc<Followers>,
    pub notices: Arc<Notify>,
    pub events: Arc<Notify>,
}

impl Loader {
    /// Names all that is stored or remembered, for a node that may have missed changes.
    pub async fn everything(&self) -> Result<Vec<Change>> {
        let db = &self.store.read;
        let mut all = vec![Change::Notices];
        all.extend(project::Entity::find().all(db).await?.into_iter().map(|row| Change::Project(row.name)));
        all.extend(api_key::Entity::find().all(db).await?.into_iter().map(|row| Change::Key(row.id)));
        all.extend(topic::Entity::find().all(db).await?.iter().map(|row| Change::Topic(TopicId(row.id))));
        let ids = subscription::Entity::find().select_only().column(subscription::Column::Id);
        for id in ids.into_tuple::<String>().all(db).await? {
            all.push(Change::Subscription(SubscriptionId::from_stored(&id)?));
        }
        all.extend(self.replaying().await?.into_iter().map(Change::Replay));
        let maps = self.catalog.maps.read();
        all.extend(maps.projects.keys().cloned().map(Change::Project));
        all.extend(maps.keys.keys().cloned().map(Change::Key));
        all.extend(maps.topics.keys().copied().map(Change::Topic));
        all.extend(maps.cursors.keys().copied().map(Change::Subscription));
        Ok(all)
    }

    async fn replaying(&self) -> Result<Vec<SubscriptionId>> {
        let replaying = dead_letter::Entity::find()
            .select_only()
            .column(dead_letter::Column::SubscriptionId)
            .filter(dead_letter::Column::Replaying.eq(true))
            .distinct();
        let ids = replaying.into_tuple::<String>().all(&self.store.read).await?;
        ids.iter().map(|id| SubscriptionId::from_stored(id)).collect()
    }

    pub async fn apply_deferred(&self) -> Result<()> {
        match self.catalog.take_deferred() {
            changes if changes.is_empty() => Ok(()),
            changes => Box::pin(self.apply_changes(changes)).await,
        }
    }

    pub async fn load_catalog(&self) -> Result<()> {
        let (catalog, db) = (&self.catalog, &self.store.read);
        let _loading = catalog.loading.lock().await;
        for row in project::Entity::find().all(db).await? {
            catalog.maps.write().projects.insert(row.name.clone(), row.into());
        }
        for row in api_key::Entity::find().all(db).await? {
            self.put_key(row)?;
        }
        let topics = topic::Entity::find().all(db).await?;
        let heads = log_head::Entity::find().all(db).await?.into_iter();
        let mut heads: HashMap<_, _> = heads.map(|row| (row.topic_id, Bounds::from(row))).collect();
        for row in topics {
            let bounds = heads.remove(&row.id);
            self.put_topic_row(row, bounds).await?;
        }
        // The next page is read while this one is unsealed and indexed.
        let mut reading = JoinSet::new();
        reading.spawn(page_after(self.store.clone(), String::new()));
        while let Some(page) = reading.join_next().await {
            let (rows, cursors) =
                page.map_err(|cause| Code::Internal.because("A read was cut short.").caused_by(cause))??;
            if let Some(last) = rows.last() {
                reading.spawn(page_after(self.store.clone(), last.id.clone()));
            }
            self.put_subscriptions(rows, cursors, true).await?;
        }
        self.replaying().await?.into_iter().for_each(|id| self.expect_replays(id));
        Ok(())
    }

    /// Reads the named rows again. If that fails, or is cut short, it is tried again later.
    pub async fn apply_changes(&self, mut changes: Vec<Change>) -> Result<()> {
        struct Unapplied<'a>(&'a Catalog, Vec<Change>);
        impl Drop for Unapplied<'_> {
            fn drop(&mut self) {
                self.0.defer(std::mem::take(&mut self.1));
            }
        }
        changes.sort();
        changes.dedup();
        let mut unapplied = Unapplied(&self.catalog, changes);
        let _loading = self.catalog.loading.lock().await;
        self.reload(&unapplied.1).await?;
        unapplied.1.clear();
        Ok(())
    }

    async fn reload(&self, changes: &[Change]) -> Result<()> {
        let (catalog, db) = (&self.catalog, &self.store.read);
        let mut subscriptions = Vec::new();
        for change in changes {
            match change {
                Change::Project(name) => {
                    let row = project::Entity::find_by_id(name).one(db).await?;
                    let projects = &mut catalog.maps.write().projects;
                    projects.remove(name);
                    projects.extend(row.map(|row| (name.clone(), row.into())));
                }
                Change::Key(id) => match api_key::Entity::find_by_id(id).one(db).await? {
                    Some(row) => self.put_key(row)?,
                    None => {
                        catalog.maps.write().keys.remove(id);
                        self.followers.wake_all();
                    }
                },
                Change::Topic(id) => self.reload_topic(*id).await?,
                Change::Subscription(id) => subscriptions.push(*id),
                Change::Messages(id) => {
                    if let Some(topic) = catalog.topic_by_id(*id) {
                        topic.feed.evict(0..u64::MAX);
                    }
                }
                Change::Replay(_) | Change::Notices | Change::Events => {}
            }
        }
        for ids in subscriptions.chunks(ROWS_PER_STATEMENT) {
            self.reload_subscriptions(ids).await?;
        }
        // These act on subscriptions, which must be loaded first.
        for change in changes {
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
        if let Some(cursor) = self.catalog.cursor(id) {
            cursor.expect_replays();
        }
    }

    fn put_key(&self, row: api_key::Model) -> Result<()> {
        let key = Arc::new(Key::from_row(row, &self.sealer)?);
        self.catalog.maps.write().keys.insert(key.id.clone(), key);
        Ok(())
    }

    async fn reload_topic(&self, id: TopicId) -> Result<()> {
        match topic::Entity::find_by_id(id.0).one(&self.store.read).await? {
            Some(row) => self.put_topic_row(row, None).await,
            None => {
                self.catalog.maps.write().remove_topic(id);
                self.followers.wake_all();
                Ok(())
            }
        }
    }

    async fn put_topic_row(&self, row: topic::Model, bounds: Option<Bounds>) -> Result<()> {
        let id = TopicId(row.id);
        let settings: TopicSettings = serde_json::from_str(&row.settings)?;
        let feed = match self.catalog.topic_by_id(id) {
            Some(known) => known.feed.clone(),
            None => {
                let (log, bounds) = match (bounds, settings.log) {
                    // For JetStream these are only its high-water mark. The stream is checked afterwards.
                    (Some(bounds), kind) => (self.logs.of(kind)?, bounds),
                    // A running node must get past it whether or not it can reach NATS. Alone, it has
                    // just made the empty log itself; in a cluster the bounds follow.
                    (None, LogKind::JetStream) => (
                        self.logs.jetstream.clone().unwrap_or_else(|| Arc::new(AbsentLog)),
                        Bounds::default(),
                    ),
                    (_, kind) => {
                        let log = self.logs.of(kind)?;
                        (log.clone(), log.bounds(id).await?)
                    }
                };
                let sealer = settings.sensitive.then(|| self.sealer.clone());
                Feed::new(id, log, bounds, sealer, self.feeds.clone())
            }
        };
        feed.set_retention(settings.retention);
        let topic = Arc::new(Topic::new(row, settings, feed));
        let mut maps = self.catalog.maps.write();
        maps.names.entry(topic.project.clone()).or_default().insert(topic.name.clone(), id);
        maps.topics.insert(id, topic);
        Ok(())
    }

    async fn reload_subscriptions(&self, ids: &[SubscriptionId]) -> Result<()> {
        let db = &self.store.read;
        let keys = || ids.iter().map(|id| id.hex());
        let rows =
            subscription::Entity::find().filter(subscription::Column::Id.is_in(keys())).all(db).await?;
        // Read second, so that progress is never older than the state that goes with it.
        let cursors =
            progress::Entity::find().filter(progress::Column::SubscriptionId.is_in(keys())).all(db).await?;
        let found: HashSet<&str> = rows.iter().map(|row| &*row.id).collect();
        for id in ids.iter().filter(|id| !found.contains(&*id.hex())) {
            self.catalog.maps.write().remove_subscription(*id);
            self.followers.wake(*id);
        }
        self.put_subscriptions(rows, cursors, false).await
    }

    async fn put_subscriptions(
        &self,
        rows: Vec<subscription::Model>,
        cursors: Vec<progress::Model>,
        starting: bool,
    ) -> Result<()> {
        let catalog = &self.catalog;
        let mut cursors: HashMap<_, _> =
            cursors.into_iter().map(|row| (row.subscription_id.clone(), row)).collect();
        let standing = Standing::of_rows(&self.store.read, &rows).await?;
        for row in rows {
            let topic_id = TopicId(row.topic_id);
            if catalog.topic_by_id(topic_id).is_none() {
                self.reload_topic(topic_id).await?;
            }
            // Either is missing only if it was deleted between the reads, and that change follows.
            let (Some(topic), Some(progress)) = (catalog.topic_by_id(topic_id), cursors.remove(&row.id))
            else {
                continue;
            };
            let subscription =
                Arc::new(self.checked(&standing, Subscription::from_row(row, &topic, &self.sealer)?));
            let mut maps = catalog.maps.write();
            match maps.cursors.get(&subscription.id).cloned() {
                Some(cursor) => {
                    let before = cursor.subscription();
                    cursor.update(subscription.clone(), &progress)?;
                    maps.unindex(&before);
                }
                None => {
                    let cursor = Cursor::new(
                        &self.ready,
                        &self.saver,
                        topic.feed.clone(),
                        subscription.clone(),
                        &progress,
                        starting,
                    )?;
                    maps.cursors.insert(subscription.id, cursor);
                }
            }
            maps.index(&subscription);
            drop(maps);
            self.followers.wake(subscription.id);
        }
        Ok(())
    }
}

async fn page_after(store: Store, id: String) -> Result<(Vec<subscription::Model>, Vec<progress::Model>)> {
    let rows = subscription::Entity::find()
        .filter(subscription::Column::Id.gt(&id))
        .order_by_asc(subscription::Column::Id)
        .limit(ROWS_PER_PAGE)
        .all(&store.read)
        .await?;
    let last = rows.last().map_or(&id, |row| &row.id);
    let cursors = progress::Entity::find().filter(progress::Column::SubscriptionId.between(&id, last));
    let cursors = cursors.all(&store.read).await?;
    Ok((rows, cursors))
}
