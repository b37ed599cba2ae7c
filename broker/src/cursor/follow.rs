//! What a follower does with a cursor: acknowledge up to a position, and record what it missed.

use std::ops::Range;
use std::sync::Arc;

use super::Cursor;
use super::state::CursorState;
use crate::model::{Outcome, Result, Selector};

/// Where a new follower of a subscription starts.
pub(crate) struct FollowStart {
    pub selector: Arc<Selector>,
    /// The first unsettled position.
    pub unsettled: u64,
    /// How many seeks the subscription has had.
    pub seeks: u64,
}

/// What has changed since a follower last looked.
pub(crate) struct FollowChanges {
    /// The new count of seeks, and the position to continue from.
    pub seek: Option<(u64, u64)>,
    pub selector: Option<Arc<Selector>>,
}

impl Cursor {
    pub(crate) fn follow_start(&self) -> FollowStart {
        let mut state = self.state.lock();
        state.skip_unwanted();
        let (unsettled, seeks) = (state.progress.first_unsettled(), state.progress.seeks);
        FollowStart { selector: state.selector.clone(), unsettled, seeks }
    }

    pub(crate) fn changes_since(&self, seeks: u64, selector: &Arc<Selector>) -> FollowChanges {
        let state = self.state.lock();
        let progress = &state.progress;
        FollowChanges {
            seek: (progress.seeks != seeks).then(|| (progress.seeks, progress.first_unsettled())),
            selector: (!Arc::ptr_eq(&state.selector, selector)).then(|| state.selector.clone()),
        }
    }

    /// Settles everything up to `position`, unless the count of seeks has moved on from `seeks`.
    pub(crate) fn ack_unless_sought(self: &Arc<Self>, position: u64, seeks: u64) {
        let mut state = self.state.lock();
        if state.progress.seeks == seeks {
            self.ack_soon(&mut state, position);
        }
    }

    /// Records positions that a follower was never sent. Only a `recovering` follower can mark those
    /// that are already behind the cursor.
    pub(crate) fn record_missed(self: &Arc<Self>, outcome: Outcome, positions: Range<u64>, recovering: bool) {
        let mut state = self.state.lock();
        let next = state.progress.cursor();
        let from = if recovering { positions.start } else { positions.start.max(next) };
        if from < positions.end {
            state.journal.settle(outcome, from..positions.end);
            state.misses += 1;
            if positions.start <= next {
                state.progress.pass(positions.end);
            }
            self.save_soon(&mut state);
        }
    }

    /// Returns once all that [`Self::record_missed`] has recorded is on disk.
    pub(crate) async fn save_missed(self: &Arc<Self>) -> Result<()> {
        let unsaved = |state: &CursorState| state.misses > state.saved_misses;
        if unsaved(&self.state.lock()) {
            let saved = Box::pin(self.durably(|state| state.misses)).await?;
            let mut state = self.state.lock();
            state.saved_misses = state.saved_misses.max(saved);
        }
        Ok(())
    }
}
