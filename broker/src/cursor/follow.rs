//! What a follower does with a cursor: acknowledge up to a position, and record what it missed.

use std::ops::Range;
use std::sync::Arc;

use super::Cursor;
use super::state::CursorState;
use crate::model::{LossCause, Result, Selector};

/// Positions that a follower was never sent, and why.
pub(crate) type Missed = (LossCause, Range<u64>);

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

    /// Settles everything up to `position`, unless there has been a seek since the count was `seeks`.
    pub(crate) fn ack_unless_sought(self: &Arc<Self>, position: u64, seeks: u64) {
        let mut state = self.state.lock();
        if state.progress.seeks == seeks {
            self.ack_soon(&mut state, position);
        }
    }

    /// Records positions that a follower was never sent. Only a `recovering` follower can mark those
    /// that are already behind the cursor.
    pub(crate) fn record_missed(self: &Arc<Self>, missed: Missed, recovering: bool) {
        let mut state = self.state.lock();
        if state.miss(missed, recovering) {
            self.save_soon(&mut state);
        }
    }

    /// As [`Self::record_missed`]. It returns once these and all earlier misses are on disk.
    pub(crate) async fn save_missed(self: &Arc<Self>, missed: &[Missed], recovering: bool) -> Result<()> {
        let unsaved = |state: &CursorState| {
            let cursor = state.progress.cursor();
            state.misses > state.saved_misses
                || missed.iter().any(|(_, range)| recovering || range.end > cursor)
        };
        if unsaved(&self.state.lock()) {
            let record = |state: &mut CursorState| {
                missed.iter().for_each(|missed| _ = state.miss(missed.clone(), recovering));
                state.misses
            };
            let saved = Box::pin(self.durably(record)).await?;
            let mut state = self.state.lock();
            state.saved_misses = state.saved_misses.max(saved);
        }
        Ok(())
    }
}

impl CursorState {
    /// Returns whether there was anything to record.
    fn miss(&mut self, (cause, positions): Missed, recovering: bool) -> bool {
        self.skip_unwanted();
        let next = self.progress.cursor();
        let unsettled = positions.start.max(next)..positions.end;
        let recorded = if recovering { positions.clone() } else { unsettled.clone() };
        if recorded.is_empty() {
            return false;
        }
        self.journal.settle(cause.outcome(), recorded.clone());
        // Any other cause was counted when the cursor passed, or came after the message was delivered.
        self.count_loss(cause, if cause == LossCause::Recovery { recorded } else { unsettled });
        self.misses += 1;
        if positions.start <= next {
            self.progress.pass(positions.end);
        } else {
            self.progress.losses.remember(positions);
        }
        true
    }
}
