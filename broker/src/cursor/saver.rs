//! The one task that saves progress: in batches a few times per second, or at once for callers that wait.
//!
//! A save states the version of the row that it replaces, and is checked under that row's lock. So
//! of two nodes that move one cursor, the second finds out, and progress never goes back. The
//! pool's saves also state their shard's fence, so a node that has been replaced saves nothing.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use belfry_entity::progress::{Column, Entity, Model};
use belfry_entity::shard;
use parking_lot::Mutex;
use sea_orm::sea_query::OnConflict;
use sea_orm::{ColumnTrait, EntityTrait, IntoActiveModel, QueryFilter, QueryOrder, QuerySelect};
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::Cursor;
use super::state::{Journal, Saved, Waiter};
use crate::model::{LossCause, Result, Span, Subscription, SubscriptionId, SystemEvent, Timestamp};
use crate::store::{
    ROWS_PER_STATEMENT, Store, Transaction, insert_attempts, insert_dead_letters, insert_events, put_spans,
    remove_dead_letters,
};
use crate::sync::{PeerNotifier, ShardLeases};

/// How long a delivered webhook may go unsaved, and so roughly what a crash repeats.
const BATCH_INTERVAL: Duration = Duration::from_millis(200);

/// Each list holds a cursor at most once for each time that it is taken.
#[derive(Default)]
struct Queues {
    now: Vec<Arc<Cursor>>,
    soon: Vec<Arc<Cursor>>,
    soon_due: Option<Instant>,
    /// Cursors with losses to report, by the time at which they may be reported.
    later: BTreeMap<(Instant, SubscriptionId), Weak<Cursor>>,
}

pub(crate) struct Saver {
    pub store: Store,
    pub shard_leases: Arc<ShardLeases>,
    peers: Arc<PeerNotifier>,
    pub stopped: CancellationToken,
    queues: Mutex<Queues>,
    work: Notify,
    /// Wakes the relay of system events.
    events: Arc<Notify>,
    /// The losses that this node has saved, by cause.
    lost: [AtomicU64; LossCause::ALL.len()],
}

/// One cursor's part of a save.
struct Entry {
    cursor: Arc<Cursor>,
    subscription: Arc<Subscription>,
    row: Model,
    journal: Journal,
    spans: Vec<Span>,
    waiters: Vec<Waiter>,
    permission: Permission,
    ack: Option<u64>,
}

/// What lets an entry move progress, besides the row's version.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Permission {
    /// A consumer's change or a seek, which any node may make.
    Anyone,
    Fence(i64),
    /// Another node holds the shard. This node's attempts are still recorded.
    None,
}

impl Saver {
    pub fn new(
        store: Store,
        shard_leases: Arc<ShardLeases>,
        peers: Arc<PeerNotifier>,
        events: Arc<Notify>,
    ) -> Self {
        Self {
            store,
            shard_leases,
            peers,
            events,
            stopped: CancellationToken::new(),
            queues: Mutex::default(),
            work: Notify::new(),
            lost: Default::default(),
        }
    }

    pub fn lost(&self, cause: LossCause) -> u64 {
        self.lost[cause as usize].load(Relaxed)
    }

    pub fn add_lost(&self, cause: LossCause, count: u64) {
        // Nearly every save has lost nothing, and need not touch the shared counter.
        if count > 0 {
            self.lost[cause as usize].fetch_add(count, Relaxed);
        }
    }

    pub(super) fn later(&self, cursor: &Arc<Cursor>, wait: Duration) {
        let key = (Instant::now() + wait, cursor.subscription.load().id);
        self.queues.lock().later.insert(key, Arc::downgrade(cursor));
        self.work.notify_one();
    }

    pub(super) fn now(&self, cursor: Arc<Cursor>) {
        self.queues.lock().now.push(cursor);
        self.work.notify_one();
    }

    pub(super) fn soon(&self, cursor: Arc<Cursor>) {
        let mut queues = self.queues.lock();
        queues.soon.push(cursor);
        if queues.soon_due.is_none() {
            queues.soon_due = Some(Instant::now() + BATCH_INTERVAL);
            self.work.notify_one();
        }
    }

    /// Runs until `stop`, and then saves whatever is left.
    pub async fn run(&self, stop: &CancellationToken) {
        let _stopped = self.stopped.clone().drop_guard();
        loop {
            let stopping = stop.is_cancelled();
            let (mut cursors, next_due) = self.due(stopping);
            if cursors.is_empty() && !stopping {
                tokio::select! {
                    () = self.work.notified() => {}
                    () = stop.cancelled() => {}
                    () = tokio::time::sleep_until(next_due.unwrap_or_else(Instant::now)), if next_due.is_some() => {}
                }
                continue;
            }
            // A fixed order keeps two nodes from deadlocking on each other's rows.
            cursors.sort_by_cached_key(|cursor| cursor.subscription.load().id);
            cursors.dedup_by(|a, b| Arc::ptr_eq(a, b));
            for chunk in cursors.chunks(ROWS_PER_STATEMENT) {
                self.save(chunk).await;
            }
            if stopping {
                return;
            }
        }
    }

    /// The cursors to save now, and when more will be due.
    fn due(&self, all: bool) -> (Vec<Arc<Cursor>>, Option<Instant>) {
        let (mut cursors, soon, later, next_due) = {
            let mut queues = self.queues.lock();
            let is_due = queues.soon_due.take_if(|due| all || *due <= Instant::now()).is_some();
            let soon = if is_due { std::mem::take(&mut queues.soon) } else { Vec::new() };
            let later: Vec<_> =
                queues.later.extract_if(..(Instant::now(), SubscriptionId(0)), |_, _| true).collect();
            let next_due =
                queues.later.keys().next().map(|(due, _)| *due).into_iter().chain(queues.soon_due).min();
            (std::mem::take(&mut queues.now), soon, later, next_due)
        };
        for cursor in later.iter().filter_map(|(_, cursor)| cursor.upgrade()) {
            let mut state = cursor.state.lock();
            state.report_queued = false;
            // Another node may have reported them, or hold the shard.
            let unreported = state.progress.losses.next_due(Timestamp::now()).is_some();
            drop(state);
            if unreported && (!cursor.is_pushed() || cursor.is_ours()) {
                cursors.push(cursor);
            }
        }
        for cursor in soon {
            cursor.state.lock().queued = false;
            cursors.push(cursor);
        }
        (cursors, next_due)
    }

    async fn save(&self, cursors: &[Arc<Cursor>]) {
        let mut entries: Vec<Entry> = cursors.iter().filter_map(Entry::take).collect();
        if entries.is_empty() {
            return;
        }
        let outcome = self.store.bounded(self.write(&mut entries)).await;
        if let Err(error) = &outcome {
            tracing::error!(%error, "progress could not be saved; trying again");
        }
        for entry in entries {
            let current =
                outcome.as_ref().map(|rows| rows.get(&entry.row.subscription_id)).map_err(Clone::clone);
            if entry.permission == Permission::Anyone {
                self.peers.consumed(entry.subscription.id);
            }
            entry.finish(current);
        }
    }

    /// Writes the entries whose rows nobody else has saved meanwhile, and returns the rows as they were
    /// before.
    async fn write(&self, entries: &mut [Entry]) -> Result<HashMap<String, Model>> {
        let transaction = self.store.begin().await?;
        if self.store.is_shared() {
            check_fences(&transaction, entries).await?;
        }
        let rows = Entity::find()
            .filter(Column::SubscriptionId.is_in(entries.iter().map(|entry| &entry.row.subscription_id)))
            .order_by_asc(Column::SubscriptionId)
            .lock_exclusive()
            .all(&*transaction)
            .await?;
        let rows: HashMap<_, _> = rows.into_iter().map(|row| (row.subscription_id.clone(), row)).collect();
        let (mut moved, mut attempts, mut spans) = (Vec::new(), Vec::new(), Vec::new());
        let (mut dead_letters, mut raised) = (Vec::new(), false);
        for entry in &*entries {
            let Entry { cursor, subscription, journal, permission, .. } = entry;
            let Some(row) = rows.get(&entry.row.subscription_id) else { continue };
            if entry.follows(row) {
                moved.push(entry.row.clone().into_active_model());
                spans.extend(
                    entry.spans.iter().filter(|span| span.changed).map(|span| (subscription.id, span)),
                );
                remove_dead_letters(&transaction, subscription.id, &journal.reopened).await?;
                dead_letters.extend(
                    journal.dead_letters.iter().map(|letter| (subscription.id, &*cursor.feed, letter)),
                );
                let events =
                    journal.dead_letters.iter().map(|letter| SystemEvent::dead_letter(subscription, letter));
                let events =
                    events.chain(journal.reports.iter().map(|loss| SystemEvent::lost(subscription, loss)));
                raised |= insert_events(&transaction, subscription, events.collect()).await?;
            }
            if entry.follows(row) || *permission == Permission::None {
                attempts.extend(journal.attempts.iter().map(|attempt| (&**subscription, attempt)));
            }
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
        transaction.commit().await?;
        if raised {
            self.events.notify_one();
        }
        Ok(rows)
    }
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

impl Entry {
    fn take(cursor: &Arc<Cursor>) -> Option<Self> {
        let subscription = cursor.subscription();
        let mut state = cursor.state.lock();
        let (waiters, now) = (std::mem::take(&mut state.waiters), Timestamp::now());
        state.stage_reports(now);
        let row = match state.progress.to_row(subscription.id, state.version + 1) {
            Ok(row) => row,
            Err(error) => {
                answer(waiters, &Err(error));
                return None;
            }
        };
        state.saving = true;
        let permission = match cursor.saver.shard_leases.fence(cursor.shard) {
            _ if std::mem::take(&mut state.sought) || !subscription.transport.is_push() => Permission::Anyone,
            Some(fence) => Permission::Fence(fence),
            None => Permission::None,
        };
        let ack = state.unsaved_ack;
        let journal = std::mem::take(&mut state.journal);
        let spans = Span::extend(&state.spans, &journal.settled, now);
        Some(Self { cursor: cursor.clone(), subscription, row, journal, spans, waiters, permission, ack })
    }

    fn follows(&self, row: &Model) -> bool {
        self.permission != Permission::None && row.version + 1 == self.row.version
    }

    /// `before` is the row that the save found, if the subscription still exists.
    fn finish(self, before: Result<Option<&Model>>) {
        let saved = before.as_ref().is_ok_and(|row| row.is_some_and(|row| self.follows(row)));
        let Self { cursor, row, journal, spans, waiters, permission, ack, .. } = self;
        let mut state = cursor.state.lock();
        state.saving = false;
        let (was_full, replaced) = (journal.is_full(), state.version + 1 != row.version);
        let outcome = match before {
            Ok(None) => Err(Subscription::not_found()),
            Ok(Some(_)) if saved => {
                if !replaced {
                    (state.version, state.saved_cursor) = (row.version, row.cursor as u64);
                }
                state.spans = spans;
                state.unsaved_ack.take_if(|position| Some(*position) <= ack);
                for (cause, count) in LossCause::ALL.into_iter().zip(journal.lost) {
                    cursor.saver.add_lost(cause, count);
                }
                cursor.report_later(&mut state);
                Ok(Saved::Yes)
            }
            Ok(Some(theirs)) if permission == Permission::None => {
                if !replaced {
                    state.invalidate();
                }
                cursor.adopt(&mut state, theirs).map(|()| Saved::Conflict)
            }
            unsaved => {
                let mut journal = journal;
                if replaced {
                    state.replays += u64::from(journal.forget_moves());
                }
                state.journal.restore(journal);
                let adopted = unsaved
                    .and_then(|theirs| theirs.map_or(Ok(()), |theirs| cursor.adopt(&mut state, theirs)));
                if !cursor.is_removed() && (adopted.is_err() || !state.journal.is_empty()) {
                    cursor.save_soon(&mut state);
                }
                adopted.map(|()| Saved::Conflict)
            }
        };
        drop(state);
        if was_full {
            cursor.wakeup.wake();
        }
        answer(waiters, &outcome);
    }
}

/// Sending fails only if the waiter is gone, so that error is ignored.
fn answer(waiters: Vec<Waiter>, outcome: &Result<Saved>) {
    for waiter in waiters {
        waiter.send(outcome.clone()).ok();
    }
}
