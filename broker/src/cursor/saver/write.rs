//! The transaction of one save.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use belfry_entity::progress::{Column, Entity, Model};
use belfry_entity::shard;
use sea_orm::sea_query::OnConflict;
use sea_orm::{ColumnTrait, EntityTrait, IntoActiveModel, QueryFilter, QueryOrder, QuerySelect};

use super::Saver;
use super::entry::{Entry, Found, Permission, Write};
use crate::model::{BlockId, Result, SubscriptionId, SystemEvent, Tag};
use crate::store::{
    BlockUpdate, ROWS_PER_STATEMENT, Transaction, insert_attempts, insert_dead_letters, insert_events,
    put_spans, remove_dead_letters, update_blocks,
};

/// The rows of progress that a save has found.
pub(super) struct Rows {
    read: HashMap<SubscriptionId, Model>,
    /// Without other nodes, a position in a block needs no look at its subscription's row. If that has been saved
    /// meanwhile, the position is void, and the cursor is about to hear of it.
    is_alone: bool,
}

impl Rows {
    fn needs_row(&self, entry: &Entry) -> bool {
        !self.is_alone || entry.own_row().is_some()
    }

    fn exists(&self, entry: &Entry) -> bool {
        if self.needs_row(entry) { self.read.contains_key(&entry.subscription.id) } else { !entry.is_removed }
    }

    /// Whether the entry may move its progress, and nobody else has saved that meanwhile.
    fn admits(&self, entry: &Entry) -> bool {
        entry.permission != Permission::None
            && self.exists(entry)
            && self.read.get(&entry.subscription.id).is_none_or(|row| row.version == entry.version)
    }

    pub fn take(&mut self, entry: &Entry) -> Found {
        if self.admits(entry) {
            return Found::Expected;
        }
        self.read.remove(&entry.subscription.id).map_or(Found::Nothing, Found::Other)
    }
}

impl Saver {
    /// Writes the entries whose rows nobody else has saved meanwhile.
    pub(super) async fn write(&self, entries: &mut [Entry]) -> Result<Rows> {
        let transaction = self.store.begin().await?;
        if self.store.is_shared() {
            check_fences(&transaction, entries).await?;
        }
        let rows = read_rows(&transaction, entries, !self.store.is_shared()).await?;
        let (mut moved, mut attempts, mut spans) = (Vec::new(), Vec::new(), Vec::new());
        let (mut dead_letters, mut raised) = (Vec::new(), false);
        let mut blocks: BTreeMap<BlockId, BlockUpdate> = BTreeMap::new();
        for entry in &*entries {
            let Entry { cursor, subscription, journal, permission, .. } = entry;
            let is_admitted = rows.admits(entry);
            if is_admitted || (*permission == Permission::None && rows.exists(entry)) {
                attempts.extend(journal.attempts.iter().map(|attempt| (&**subscription, attempt)));
            }
            if !is_admitted {
                continue;
            }
            if !journal.deliveries.is_empty() {
                blocks.entry(entry.block()).or_default().deliveries.extend(&journal.deliveries);
            }
            match &entry.write {
                Write::Shared(position) => {
                    let positions = &mut blocks.entry(entry.block()).or_default().positions;
                    positions.push((Tag::of(subscription.id), *position));
                    continue;
                }
                Write::Own(row, _) => moved.push(row.clone().into_active_model()),
            }
            spans.extend(entry.spans.iter().filter(|span| span.changed).map(|span| (subscription.id, span)));
            remove_dead_letters(&transaction, subscription.id, &journal.reopened).await?;
            dead_letters
                .extend(journal.dead_letters.iter().map(|letter| (subscription.id, &*cursor.feed, letter)));
            let events =
                journal.dead_letters.iter().map(|letter| SystemEvent::dead_letter(subscription, letter));
            let events =
                events.chain(journal.reports.iter().map(|loss| SystemEvent::lost(subscription, loss)));
            raised |= insert_events(&transaction, subscription, events.collect()).await?;
        }
        if !moved.is_empty() {
            let replace = OnConflict::column(Column::SubscriptionId)
                .update_columns([Column::Version, Column::Cursor, Column::State])
                .to_owned();
            Entity::insert_many(moved).on_conflict(replace).exec_without_returning(&*transaction).await?;
        }
        insert_dead_letters(&transaction, dead_letters).await?;
        insert_attempts(&transaction, attempts).await?;
        put_spans(&transaction, spans).await?;
        update_blocks(&transaction, blocks).await?;
        transaction.commit().await?;
        if raised {
            self.events.notify_one();
        }
        Ok(rows)
    }
}

/// Locks the rows that are to be replaced, in an order that keeps two nodes from deadlocking.
async fn read_rows(transaction: &Transaction, entries: &[Entry], is_alone: bool) -> Result<Rows> {
    let mut rows = Rows { read: HashMap::new(), is_alone };
    let (own, shared): (Vec<_>, Vec<_>) =
        entries.iter().filter(|entry| rows.needs_row(entry)).partition(|entry| entry.own_row().is_some());
    for some in own.chunks(ROWS_PER_STATEMENT).chain(shared.chunks(ROWS_PER_STATEMENT)) {
        let ids = some.iter().map(|entry| entry.subscription.id.hex());
        let mut select = Entity::find().filter(Column::SubscriptionId.is_in(ids));
        if some[0].own_row().is_some() {
            select = select.order_by_asc(Column::SubscriptionId).lock_exclusive();
        }
        for row in select.all(&**transaction).await? {
            rows.read.insert(SubscriptionId::from_stored(&row.subscription_id)?, row);
        }
    }
    Ok(rows)
}

/// Revokes the permission of entries whose shard has a new holder, and locks the other shards until the
/// commit.
async fn check_fences(transaction: &Transaction, entries: &mut [Entry]) -> Result<()> {
    let fenced = entries.iter().filter(|entry| matches!(entry.permission, Permission::Fence(_)));
    let numbers: BTreeSet<i32> = fenced.map(|entry| entry.cursor.shard.0.into()).collect();
    if numbers.is_empty() {
        return Ok(());
    }
    let held = shard::Entity::find()
        .filter(shard::Column::Number.is_in(numbers))
        .filter(shard::Column::NodeId.is_not_null());
    let held = held.order_by_asc(shard::Column::Number).lock_shared().all(&**transaction).await?;
    for entry in entries {
        if let Permission::Fence(fence) = entry.permission
            && !held.iter().any(|row| (row.number, row.fence) == (entry.cursor.shard.0.into(), fence))
        {
            entry.permission = Permission::None;
        }
    }
    Ok(())
}
