//! What a follower does with a cursor: acknowledge up to a position, and record what it missed.

use std::ops::Range;
use std::sync::Arc;

use super::Cursor;
use super::state::Ledger;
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
        let mut ledger = self.ledger.lock();
        ledger.skip_unwanted();
        let (unsettled, seeks) = (ledger.progress.first_unsettled(), ledger.progress.seeks);
        FollowStart { selector: ledger.selector.clone(), unsettled, seeks }
    }

    pub(crate) fn changes_since(&self, seeks: u64, selector: &Arc<Selector>) -> FollowChanges {
        let ledger = self.ledger.lock();
        let progress = &ledger.progress;
        FollowChanges {
            seek: (progress.seeks != seeks).then(|| (progress.seeks, progress.first_unsettled())),
            selector: (!Arc::ptr_eq(&ledger.selector, selector)).then(|| ledger.selector.clone()),
        }
    }

    /// Settles everything up to `position`, unless the count of seeks has moved on from `seeks`.
    pub(crate) fn ack_unless_sought(self: &Arc<Self>, position: u64, seeks: u64) {
        let mut ledger = self.ledger.lock();
        if ledger.progress.seeks == seeks {
            self.ack_soon(&mut ledger, position);
        }
    }

    /// Records positions that a follower was never sent. Only a `recovering` follower can mark those
    /// that are already behind the cursor.
    pub(crate) fn record_missed(self: &Arc<Self>, outcome: Outcome, positions: Range<u64>, recovering: bool) {
        let mut ledger = self.ledger.lock();
        let next = ledger.progress.cursor();
        let from = if recovering { positions.start } else { positions.start.max(next) };
        if from < positions.end {
            ledger.journal.settle(outcome, from..positions.end);
            ledger.misses += 1;
            if positions.start <= next {
                ledger.progress.pass(positions.end);
            }
            self.save_soon(&mut ledger);
        }
    }

    /// Returns once all that [`Self::record_missed`] has recorded is on disk.
    pub(crate) async fn save_missed(self: &Arc<Self>) -> Result<()> {
        let unsaved = |ledger: &Ledger| ledger.misses > ledger.saved_misses;
        if unsaved(&self.ledger.lock()) {
            let saved = Box::pin(self.durably(|ledger| ledger.misses)).await?;
            let mut ledger = self.ledger.lock();
            ledger.saved_misses = ledger.saved_misses.max(saved);
        }
        Ok(())
    }
}
