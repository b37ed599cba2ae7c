//! A cursor without a worker: what the worker leaves behind, and leaving memory altogether.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Cursor;
use crate::model::{Selector, State, Timestamp};

/// What a parked worker has left, for a cursor that is not in memory.
pub(crate) type KeptMemory = Box<dyn Any + Send>;

pub(super) struct WorkerMemory {
    content: KeptMemory,
    outlives_cursor: bool,
}

/// What is known of a subscription that is not in memory. Many have the same.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct IdleState {
    pub selector: Arc<Selector>,
    pub state: State,
    pub is_confirmed: bool,
    pub is_pushed: bool,
    /// Its next message is to wake it.
    pub wakes: bool,
    /// It has work already, which starts as soon as this node may send to it.
    pub is_due: bool,
    /// Dead letters wait to be replayed.
    pub has_replays: bool,
    /// How many messages before its position are unsettled, and the first of them.
    pub open: Option<(u64, u64)>,
}

/// A cursor that may be dropped.
pub(crate) struct Evicted {
    pub idle: IdleState,
    pub position: u64,
    /// Of its row of progress.
    pub version: i64,
    pub saved_cursor: u64,
    pub memory: Option<KeptMemory>,
}

/// What has been learnt about a subscription while it was not in memory.
pub(crate) struct Resume {
    /// The lowest bits of the version that its row of progress had.
    pub version: u32,
    pub selector: Arc<Selector>,
    /// No message before this matches that selector, apart from those that the row has dealt with.
    pub position: u64,
    /// That position must be saved, since a trim is about to pass the saved one.
    pub needs_checkpoint: bool,
    pub has_replays: bool,
    pub memory: Option<KeptMemory>,
}

impl Cursor {
    /// Detaches the worker, and keeps `memory` for the next one while the cursor is in memory. If the cursor was
    /// woken since `seen`, the worker must stay, and gets its memory back.
    pub fn leave<T: Any + Send>(&self, seen: u64, memory: T) -> Result<(), Option<T>> {
        self.detach(seen, memory, false)
    }

    /// As [`Self::leave`], but `memory` is always kept. The worker may leave work behind, if it has the
    /// subscription woken for that by [`crate::Broker::wake`] or [`crate::Broker::wake_at`].
    pub fn park<T: Any + Send>(&self, seen: u64, memory: T) -> Result<(), Option<T>> {
        self.state.lock().is_parked = true;
        self.detach(seen, memory, true)
    }

    fn detach<T: Any + Send>(&self, seen: u64, memory: T, outlives_cursor: bool) -> Result<(), Option<T>> {
        *self.worker_memory.lock() = Some(WorkerMemory { content: Box::new(memory), outlives_cursor });
        if self.wakeup.leave(seen) { Ok(()) } else { Err(self.recall()) }
    }

    /// Takes the memory that the last worker left.
    pub fn recall<T: Any>(&self) -> Option<T> {
        self.state.lock().is_parked = false;
        self.worker_memory.lock().take()?.content.downcast().ok().map(|memory| *memory)
    }

    /// Whether it leaves memory as soon as it is idle. Then its worker should not wait for more.
    pub fn is_transient(&self) -> bool {
        self.transient.load(Relaxed)
    }

    pub(crate) fn set_transient(&self) {
        self.transient.store(true, Relaxed);
    }

    pub(crate) fn note_use(&self) {
        self.used.store(true, Relaxed);
    }

    /// Whether it has been used since the last call.
    pub(crate) fn take_use(&self) -> bool {
        self.used.swap(false, Relaxed)
    }

    pub(crate) fn has_worker(&self) -> bool {
        self.wakeup.has_worker()
    }

    pub(crate) fn wake(&self) {
        self.state.lock().is_parked = false;
        self.wakeup.wake();
    }

    /// None if it is in use or unsaved. The caller holds the only way to get another reference to it.
    pub(crate) fn evict(self: &Arc<Self>) -> Option<Evicted> {
        if Arc::strong_count(self) > 1 || self.has_worker() {
            return None;
        }
        let (subscription, mut state) = (self.subscription(), self.state.lock());
        let is_held = Arc::strong_count(&subscription) > 2
            || state.replaced.iter().any(|earlier| earlier.strong_count() > 0);
        let is_unsaved = state.queued || state.saving || state.report_queued || !state.journal.is_empty();
        if is_held || is_unsaved {
            return None;
        }
        state.skip_unwanted();
        let (progress, is_pushed) = (&state.progress, subscription.transport.is_push());
        let position = if state.is_invalid() { state.saved_cursor } else { progress.cursor() };
        let has_work = state.is_invalid()
            || progress.open().len() > 0
            || state.replays > 0
            || progress.losses.next_due(Timestamp::now()).is_some();
        // A parked cursor that is behind on the log would be woken at once, and only be parked again.
        let is_caught_up = state.watch.as_ref().is_some_and(|watch| watch.covers(position));
        let lifecycle_state = subscription.state();
        let is_sent_to = is_pushed && lifecycle_state == State::Active;
        let idle = IdleState {
            selector: state.selector.clone(),
            state: lifecycle_state,
            is_confirmed: subscription.lifecycle.is_confirmed(),
            is_pushed,
            wakes: is_sent_to && (is_caught_up || !state.is_parked),
            is_due: is_sent_to && has_work && !state.is_parked,
            has_replays: state.replays > 0,
            open: (progress.open().len() > 0)
                .then(|| (progress.open().len() as u64, progress.first_unsettled())),
        };
        let memory = self.worker_memory.lock().take().filter(|memory| memory.outlives_cursor);
        let (version, saved_cursor) = (state.version, state.saved_cursor);
        Some(Evicted { idle, position, version, saved_cursor, memory: memory.map(|memory| memory.content) })
    }

    /// For a cursor that has just been loaded, and is not started yet.
    pub(crate) fn resume_from(self: &Arc<Self>, resume: Resume) {
        let mut state = self.state.lock();
        // Otherwise someone has saved since, and may have moved it back.
        if state.version as u32 == resume.version {
            state.progress.pass(resume.position);
        }
        // Messages that an earlier filter skipped stay skipped.
        let must_save = resume.needs_checkpoint || resume.selector != state.selector;
        if must_save && self.is_ours() && state.progress.cursor() > state.saved_cursor {
            self.save_soon(&mut state);
        }
        state.replays += u64::from(resume.has_replays);
        *self.worker_memory.lock() =
            resume.memory.map(|content| WorkerMemory { content, outlives_cursor: true });
    }
}
