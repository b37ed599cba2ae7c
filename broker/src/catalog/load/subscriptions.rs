//! Loading subscriptions, each with its progress.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use belfry_entity::{progress, subscription};
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter, QueryOrder, QuerySelect};
use tokio::task::JoinSet;

use super::Loader;
use crate::catalog::{Row, Standing, Topic};
use crate::cursor::Cursor;
use crate::model::{Code, Error, Result, Subscription, SubscriptionId, TopicId};
use crate::store::{ROWS_PER_STATEMENT, ReadRow, Store, read_ids, read_rows};

const ROWS_PER_PAGE: u64 = 2000;

struct Page {
    rows: Vec<ReadRow<String, subscription::Model>>,
    /// Read second, so that progress is never older than the state that goes with it.
    progress: Vec<ReadRow<String, progress::Model>>,
}

impl Page {
    async fn of(store: &Store, ids: &[SubscriptionId]) -> Result<Self> {
        let (id, owner) = (subscription::Column::Id, progress::Column::SubscriptionId);
        let ids = || ids.iter().map(|id| id.hex());
        let rows = read_rows(&store.read, subscription::Entity::find().filter(id.is_in(ids())), id).await?;
        let progress =
            read_rows(&store.read, progress::Entity::find().filter(owner.is_in(ids())), owner).await?;
        Ok(Self { rows, progress })
    }

    async fn after(store: Store, after: String) -> Result<Self> {
        let (id, owner) = (subscription::Column::Id, progress::Column::SubscriptionId);
        let select = subscription::Entity::find().filter(id.gt(&after)).order_by_asc(id).limit(ROWS_PER_PAGE);
        let mut page = Self { rows: read_rows(&store.read, select, id).await?, progress: Vec::new() };
        if let Some(last) = page.last_id() {
            let select = progress::Entity::find().filter(owner.between(&after, last));
            page.progress = read_rows(&store.read, select, owner).await?;
        }
        Ok(page)
    }

    fn last_id(&self) -> Option<&String> {
        self.rows.iter().rev().find_map(|(id, _)| id.as_ref())
    }
}

impl Loader {
    pub(super) async fn load_all_subscriptions(&self) -> Result<()> {
        // The next page is read while this one is decrypted and indexed.
        let mut reading = JoinSet::new();
        reading.spawn(Page::after(self.store.clone(), String::new()));
        while let Some(page) = reading.join_next().await {
            let page =
                page.map_err(|cause| Code::Internal.because("A read was cut short.").caused_by(cause))??;
            if let Some(last) = page.last_id() {
                reading.spawn(Page::after(self.store.clone(), last.clone()));
            }
            self.put_page(page, true).await?;
        }
        Ok(())
    }

    pub(super) async fn load_subscriptions(&self, ids: &[SubscriptionId]) -> Result<()> {
        let page = Page::of(&self.store, ids).await?;
        let found: HashSet<&str> = page.rows.iter().filter_map(|(id, _)| id.as_deref()).collect();
        for id in ids.iter().filter(|id| !found.contains(&*id.hex())) {
            let mut maps = self.catalog.maps.write();
            maps.remove_subscription(*id);
            maps.set_aside.remove(&Row::Subscription(*id));
            drop(maps);
            self.followers.wake(*id);
        }
        self.put_page(page, false).await
    }

    async fn put_page(&self, page: Page, starting: bool) -> Result<()> {
        let mut progress: HashMap<_, _> =
            page.progress.into_iter().filter_map(|(id, row)| Some((id?, row))).collect();
        let (ids, rows) = self.decoded(page.rows);
        self.load_missing_topics(&rows).await?;
        let standing = Standing::of_rows(&self.store.read, &rows).await?;
        let mut incomplete = Vec::new();
        for (id, row) in ids.into_iter().zip(rows) {
            let topic_id = TopicId(row.topic_id);
            match (self.catalog.topic_by_id(topic_id), progress.remove(&row.id)) {
                (Some(topic), Some(progress)) => {
                    let put = progress.and_then(|progress| {
                        let subscription = Subscription::from_row(row, &topic, &self.sealer)?;
                        self.put_subscription(
                            self.checked(&standing, subscription),
                            &topic,
                            &progress,
                            starting,
                        )
                    });
                    put.unwrap_or_else(|error| self.set_subscription_aside(id, &error));
                }
                (None, _) if self.catalog.is_set_aside(&Row::Topic(topic_id)) => {
                    let set_aside = &mut self.catalog.maps.write().set_aside;
                    set_aside.remove(&Row::Subscription(id));
                    set_aside.wait_for(topic_id, id);
                }
                _ => incomplete.push(id),
            }
        }
        self.set_incomplete_aside(&incomplete).await
    }

    /// The rows that could be decoded, and their ids. It sets the others aside.
    fn decoded(
        &self,
        rows: Vec<ReadRow<String, subscription::Model>>,
    ) -> (Vec<SubscriptionId>, Vec<subscription::Model>) {
        let sound = |(text, row): ReadRow<String, subscription::Model>| {
            let text = text.unwrap_or_default();
            match (SubscriptionId::from_stored(&text), row) {
                (Ok(id), Ok(row)) => return Some((id, row)),
                (Ok(id), Err(error)) => self.set_subscription_aside(id, &error),
                (Err(error), _) => {
                    self.catalog.maps.write().set_aside.add(Row::Nameless("subscriptions", text), &error);
                }
            }
            None
        };
        rows.into_iter().filter_map(sound).unzip()
    }

    /// This node may learn of another node's new subscription before it learns of the subscription's topic.
    async fn load_missing_topics(&self, rows: &[subscription::Model]) -> Result<()> {
        let is_missing = |id: &i64| {
            let id = TopicId(*id);
            self.catalog.topic_by_id(id).is_none() && !self.catalog.is_set_aside(&Row::Topic(id))
        };
        let missing: BTreeSet<i64> = rows.iter().map(|row| row.topic_id).filter(is_missing).collect();
        for ids in Vec::from_iter(missing).chunks(ROWS_PER_STATEMENT) {
            self.load_topics(Some(ids.to_vec())).await?;
        }
        Ok(())
    }

    /// These lack their topic or their progress. That is not an error if they were deleted between the reads.
    async fn set_incomplete_aside(&self, ids: &[SubscriptionId]) -> Result<()> {
        let id = subscription::Column::Id;
        for ids in ids.chunks(ROWS_PER_STATEMENT) {
            let select = subscription::Entity::find().filter(id.is_in(ids.iter().map(|id| id.hex())));
            // The rows of a deleted topic wait for the purge.
            let live = "topic_id NOT IN (SELECT topic_id FROM log_heads WHERE abandoned)";
            let select = select.filter(sea_orm::sea_query::Expr::cust(live));
            for id in super::well_formed(read_ids(&self.store.read, select, id).await?) {
                let error = Code::Internal.because("Its topic or its progress is missing.");
                self.set_subscription_aside(id, &error);
            }
        }
        Ok(())
    }

    fn put_subscription(
        &self,
        subscription: Subscription,
        topic: &Topic,
        progress: &progress::Model,
        starting: bool,
    ) -> Result<()> {
        let subscription = Arc::new(subscription);
        let mut maps = self.catalog.maps.write();
        match maps.cursors.get(&subscription.id).cloned() {
            Some(cursor) => {
                let before = cursor.subscription();
                cursor.update(subscription.clone(), progress)?;
                maps.unindex(&before);
            }
            None => {
                let feed = topic.feed.clone();
                let cursor =
                    Cursor::new(&self.ready, &self.saver, feed, subscription.clone(), progress, starting)?;
                if maps.set_aside.remove(&Row::Subscription(subscription.id)) {
                    // A replay may have been asked for meanwhile.
                    cursor.expect_replays();
                }
                maps.cursors.insert(subscription.id, cursor);
            }
        }
        maps.index(&subscription);
        drop(maps);
        self.followers.wake(subscription.id);
        Ok(())
    }

    fn set_subscription_aside(&self, id: SubscriptionId, error: &Error) {
        let mut maps = self.catalog.maps.write();
        maps.set_aside.add(Row::Subscription(id), error);
        maps.remove_subscription(id);
        drop(maps);
        self.followers.wake(id);
    }
}
