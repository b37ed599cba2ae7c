//! Reading all subscriptions. Unless they are few, only a summary of each is read, and they stay on disk.

use std::collections::{BTreeSet, HashSet};

use belfry_entity::subscription;
use futures_util::{StreamExt, stream};
use sea_orm::{EntityTrait, PaginatorTrait};

use super::Loader;
use super::subscriptions::Reason;
use crate::catalog::subscription_row::RowParser;
use crate::catalog::subscriptions::Summary;
use crate::catalog::{Row, Topic};
use crate::cursor::IdleState;
use crate::model::{Error, Result, State, SubscriptionId, Timestamp, TopicId, Transport};
use crate::store::{Positions, ROWS_PER_STATEMENT, Slice, SummaryRow, read_summaries, slices};

/// The next slices are read while one is filed.
const SLICES_AT_ONCE: usize = 3;

impl Loader {
    pub(super) async fn load_all_subscriptions(&self) -> Result<()> {
        let db = &self.store.read;
        let (capacity, mut unseen) = {
            let subscriptions = &self.catalog.maps.read().subscriptions;
            (subscriptions.sure_capacity(), BTreeSet::from_iter(subscriptions.ids()))
        };
        let count = subscription::Entity::find().count(db).await?;
        let slices = slices(db, count).await?;
        if count <= capacity as u64 {
            for slice in &slices {
                self.load_slice(slice, &mut unseen).await?;
            }
        } else {
            self.summarize(&slices, &mut unseen).await?;
        }
        self.load_each(Vec::from_iter(unseen)).await
    }

    async fn load_each(&self, ids: Vec<SubscriptionId>) -> Result<()> {
        for some in ids.chunks(ROWS_PER_STATEMENT) {
            self.load_subscriptions(some, Reason::Start).await?;
        }
        Ok(())
    }

    async fn load_slice(&self, slice: &Slice, unseen: &mut BTreeSet<SubscriptionId>) -> Result<()> {
        let mut ids = Vec::new();
        for text in slice.ids(&self.store.read).await?.into_iter().map(Option::unwrap_or_default) {
            match SubscriptionId::from_hex(&text).filter(|id| id.hex() == text) {
                Some(id) => ids.push(id),
                None => {
                    let row = Row::Nameless("subscriptions", text);
                    self.catalog.maps.write().set_aside.add(row, &Error::damaged("id"));
                }
            }
        }
        ids.iter().for_each(|id| _ = unseen.remove(id));
        self.load_each(ids).await
    }

    async fn summarize(&self, slices: &[Slice], unseen: &mut BTreeSet<SubscriptionId>) -> Result<()> {
        let db = &self.store.read;
        let (positions, deleted_topics) = (Positions::all(db).await?, self.deleted_topics(None).await?);
        let reads: Vec<_> = slices.iter().map(|slice| read_summaries(db, slice)).collect();
        let mut texts = stream::iter(reads).buffered(SLICES_AT_ONCE).boxed();
        let (mut unusual, mut unusual_slices) = (Vec::new(), Vec::new());
        for slice in slices {
            let text = texts.next().await.transpose()?.flatten();
            let Some(rows) = text.as_ref().and_then(|text| text.summaries()) else {
                unusual_slices.push(slice);
                continue;
            };
            rows.iter().for_each(|row| _ = unseen.remove(&row.id));
            unusual.extend(self.file_all(rows, &positions, &deleted_topics));
        }
        // Only now, since the reads that are under way may hold every connection.
        for slice in unusual_slices {
            self.load_slice(slice, unseen).await?;
        }
        self.load_each(unusual).await
    }

    /// Returns those that must be loaded instead: each is loaded already, or has something wrong with it.
    fn file_all(
        &self,
        rows: Vec<SummaryRow>,
        positions: &Positions,
        deleted: &HashSet<TopicId>,
    ) -> Vec<SubscriptionId> {
        let (mut parser, mut unusual, now) = (RowParser::new(), Vec::new(), Timestamp::now());
        let maps = &mut *self.catalog.maps.write();
        for row in rows.iter().filter(|row| !deleted.contains(&row.topic)) {
            let is_usual = maps.subscriptions.loaded(row.id).is_none()
                && !maps.set_aside.has(&Row::Subscription(row.id));
            let topic = maps.topics.get(&row.topic).filter(|_| is_usual);
            match topic.and_then(|topic| Some((summary(row, topic, &mut parser, positions, now)?, topic))) {
                Some((summary, topic)) => maps.subscriptions.file(summary, topic),
                None => unusual.push(row.id),
            }
        }
        unusual
    }
}

/// None if the row cannot be read. Loading it then says why.
fn summary<'a>(
    row: &SummaryRow<'a>,
    topic: &Topic,
    parser: &mut RowParser,
    positions: &Positions,
    now: Timestamp,
) -> Option<Summary<'a>> {
    let (lifecycle, settings) = parser.columns(row.life, row.settings).ok()?;
    let (is_pushed, state) = (row.transport.parse::<Transport>().ok()?.is_push(), lifecycle.state(now));
    let cursor =
        positions.get(row.topic, row.id, row.version).ok()?.map_or(row.cursor, |shared| shared.cursor);
    topic.feed.observe_cursor(lifecycle.start_position, cursor);
    let idle = IdleState {
        selector: settings.selector.clone(),
        state,
        is_confirmed: lifecycle.is_confirmed(),
        is_pushed,
        wakes: is_pushed && state == State::Active,
        is_due: !row.is_plain,
        has_replays: false,
        open: None,
    };
    let milestone = lifecycle.next_milestone(settings.own.lease, settings.own.reminders).map(|(at, _)| at);
    Some(Summary { id: row.id, owner: row.owner, milestone, idle, version: row.version, cursor })
}
