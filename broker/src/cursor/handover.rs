//! A cursor in a cluster: moving between nodes, and waking for other nodes' consumers.

use std::sync::Arc;

use super::Cursor;
use super::progress::Hold;
use crate::model::Result;
use crate::store::SavedProgress;

impl Cursor {
    pub(crate) fn is_pushed(&self) -> bool {
        self.subscription.load().transport.is_push()
    }

    /// Whether this node holds the cursor's shard. If so, this node sends its messages and saves it while
    /// idle.
    pub(super) fn is_ours(&self) -> bool {
        self.saver.shard_leases.fence(self.shard).is_some()
    }

    /// Starts from what the shard's previous holder saved, whatever this node has in memory.
    pub(crate) fn inherit(&self, saved: &SavedProgress) -> Result<()> {
        let mut state = self.state.lock();
        if state.version <= saved.row.version {
            state.invalidate();
            state.adopt(saved)?;
        }
        Ok(())
    }

    /// Looks for work, after this node has taken over the shard or regained contact with the database.
    pub(crate) fn resume(self: &Arc<Self>) {
        let mut state = self.state.lock();
        let caught_up = state.watch.as_ref().is_none_or(|watch| watch.covers(state.progress.cursor()));
        self.rewatch(&mut state, true);
        if !caught_up {
            self.wakeup.wake();
        }
    }

    /// Wakes the worker, so that it sees that no send may start and gives back its unsent messages.
    pub(crate) fn recall_batch(&self) {
        if self.state.lock().progress.open().len() > 0 {
            self.wakeup.wake();
        }
    }

    /// Whether nothing is being sent, and everything is saved.
    pub(crate) fn is_idle(self: &Arc<Self>) -> bool {
        self.checkpoint(u64::MAX);
        let state = self.state.lock();
        !state.queued && !state.saving && state.progress.open().all(|(_, open)| open.hold != Hold::Sending)
    }

    /// Drops all unsaved progress. The shard's next holder repeats that work.
    pub(crate) fn abandon(&self) {
        let mut state = self.state.lock();
        state.invalidate();
        state.watch = None;
        *self.worker_memory.lock() = None;
    }

    pub(crate) fn wake_consumers(&self) {
        if !self.is_pushed() {
            self.wakeup.wake();
        }
    }
}
