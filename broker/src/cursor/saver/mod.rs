//! The one task that saves progress: in batches a few times per second, or at once for callers that wait.
//!
//! A save states the version of the row that it replaces, and is checked under that row's lock. So
//! of two nodes that move one cursor, the second finds out, and progress never goes back. The
//! pool's saves also state their shard's fence, so a node that has been replaced saves nothing.
//!
//! A push subscription that keeps up saves only a position in its block's row, and leaves its own as it is.

mod entry;
mod write;

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use self::entry::{Entry, Permission};
use super::Cursor;
use crate::model::{BlockId, LossCause, SubscriptionId, Timestamp};
use crate::store::{ROWS_PER_STATEMENT, Store};
use crate::sync::{PeerNotifier, ShardLeases};

/// A transaction takes this many cursors, if they share few enough rows.
const CURSORS_PER_SAVE: usize = 4000;
/// A block of a large topic counts as this many rows.
const LARGE_BLOCK_WEIGHT: usize = 8;
/// A batch does not wait once it has this many cursors that are only in memory to be saved. That keeps the memory
/// of a broadcast small.
const MOST_TRANSIENT: usize = 1500;
/// How long a delivered webhook may go unsaved, and so roughly what a crash repeats.
const BATCH_INTERVAL: Duration = Duration::from_millis(200);

/// Each list holds a cursor at most once for each time that it is taken.
#[derive(Default)]
struct Queues {
    now: Vec<Arc<Cursor>>,
    soon: Vec<Arc<Cursor>>,
    soon_due: Option<Instant>,
    /// How many of `soon` are transient.
    transient: usize,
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

    /// How many cursors wait for the next batch.
    pub fn waiting(&self) -> usize {
        self.queues.lock().soon.len()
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
        let is_transient = cursor.is_transient();
        queues.soon.push(cursor);
        queues.transient += usize::from(is_transient);
        if is_transient && queues.transient == MOST_TRANSIENT {
            queues.soon_due = Some(Instant::now());
            self.work.notify_one();
        } else if queues.soon_due.is_none() {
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
            // The members of a block go together, so that its row is written once.
            cursors.sort_by_cached_key(|cursor| {
                let (topic, id) = cursor.key();
                (BlockId::of(topic, id), id)
            });
            cursors.dedup_by(|a, b| Arc::ptr_eq(a, b));
            let mut cursors = cursors.into_iter();
            while cursors.len() > 0 {
                self.save_some(&mut cursors).await;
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
            if is_due {
                queues.transient = 0;
            }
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

    /// Saves as many as fit in one transaction.
    async fn save_some(&self, cursors: &mut impl Iterator<Item = Arc<Cursor>>) {
        let (mut entries, mut own_rows, mut blocks, mut block_rows) = (Vec::new(), 0, HashSet::new(), 0);
        while entries.len() < CURSORS_PER_SAVE
            && own_rows.max(block_rows) < ROWS_PER_STATEMENT
            && let Some(cursor) = cursors.next()
        {
            let Some(entry) = Entry::take(cursor) else { continue };
            own_rows += usize::from(entry.own_row().is_some());
            if entry.writes_block() && blocks.insert(entry.block()) {
                block_rows += if entry.cursor.is_transient() { LARGE_BLOCK_WEIGHT } else { 1 };
            }
            entries.push(entry);
        }
        if entries.is_empty() {
            return;
        }
        let mut outcome = self.store.bounded(self.write(&mut entries)).await;
        if let Err(error) = &outcome {
            tracing::error!(%error, "progress could not be saved; trying again");
        }
        for entry in entries {
            let id = entry.subscription.id;
            if entry.permission == Permission::Anyone {
                self.peers.consumed(id);
            }
            let found = outcome.as_mut().map(|found| found.take(&entry)).map_err(|error| error.clone());
            entry.finish(found);
        }
    }
}
