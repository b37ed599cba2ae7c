//! What the worker pool does with a cursor: take messages, and report what became of each.

use std::any::Any;
use std::sync::Arc;

use super::progress::Hold;
use super::take::Hand;
use super::{Cursor, Source, Taken};
use crate::model::{Attempt, Outcome, Result, Timestamp, storable};

/// What became of a message that the pool took.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Disposition {
    Delivered,
    Retry(Timestamp),
    /// `cause` is a stable word.
    Dead {
        cause: &'static str,
        detail: String,
    },
    /// It was not sent, or the failure was no fault of its own. The attempt does not count.
    Untried,
}

impl Cursor {
    /// Up to `most` messages to send now. When it gives none, the bell rings or [`Self::next_due`]
    /// passes before there are more. The future must not be dropped, except to shut down.
    pub async fn take(self: &Arc<Self>, most: usize, source: Source) -> Result<Vec<Taken>> {
        let Some(subscription) = self.active() else { return Ok(Vec::new()) };
        let mut hand = Hand::new(subscription, most, None);
        match self.fill(&mut hand, source).await {
            // The next call meets the same fault, with nothing in hand.
            Err(error) if hand.taken.is_empty() => Err(error),
            _ => Ok(hand.taken),
        }
    }

    /// Whether a [`Self::take`] might give anything. It does no I/O.
    pub fn may_have_work(&self) -> bool {
        let mut ledger = self.ledger.lock();
        ledger.skip_unwanted();
        let behind = ledger.progress.cursor() < self.feed.head();
        if !behind {
            self.watch(&mut ledger, false);
        }
        let ordered = self.subscription.load().settings.ordered;
        !ledger.journal.is_full()
            && ((behind && ledger.progress.fresh_allowed(ordered) > 0)
                || ledger.may_admit_replays()
                || ledger.progress.next_due(ordered).is_some_and(|at| at <= Timestamp::now()))
    }

    /// Whether this is still out with the pool: a seek, for one, takes everything back.
    pub fn still_holds(&self, taken: &Taken) -> bool {
        self.ledger.lock().progress.held(taken.receipt, Timestamp::EPOCH).is_some()
    }

    /// Saved within a fraction of a second, or by [`Self::save`].
    pub fn report(self: &Arc<Self>, taken: Taken, disposition: Disposition) {
        let mut ledger = self.ledger.lock();
        let position = taken.message.position;
        if ledger.progress.held(taken.receipt, Timestamp::EPOCH).is_none() {
            return;
        }
        match disposition {
            Disposition::Delivered => ledger.close(position, Outcome::Delivered),
            Disposition::Retry(at) => ledger.progress.hold(position, Hold::Waiting(at)),
            Disposition::Dead { cause, detail } => ledger.bury(taken.message, cause, storable(&detail, 1024)),
            Disposition::Untried => ledger.progress.put_back(position),
        }
        self.save_soon(&mut ledger);
    }

    /// Adds a row to the history with the next save.
    pub fn record(self: &Arc<Self>, attempt: Attempt) {
        let mut ledger = self.ledger.lock();
        ledger.journal.attempt(attempt);
        self.save_soon(&mut ledger);
    }

    /// Saves what has been reported, without waiting for others to gather.
    pub fn save(self: &Arc<Self>) -> impl Future<Output = Result<()>> + use<> {
        let saved = self.save_now(&mut self.ledger.lock());
        async move { saved.await.map(drop) }
    }

    /// Notes that a send failed, and returns since when all have.
    pub fn note_failure(&self, now: Timestamp) -> Timestamp {
        *self.ledger.lock().progress.failing_since.get_or_insert(now)
    }

    pub fn forget_failures(self: &Arc<Self>) {
        let mut ledger = self.ledger.lock();
        if self.is_ours() && ledger.progress.failing_since.take().is_some() {
            self.save_soon(&mut ledger);
        }
    }

    /// A count that rises whenever there may be something new to do.
    pub fn rings(&self) -> u64 {
        self.bell.rings()
    }

    pub async fn rung_since(&self, seen: u64) {
        self.bell.rung_since(seen).await;
    }

    /// The worker's goodbye, leaving `memory` for the next. If there is news since `seen` it must
    /// stay, and gets its memory back.
    pub fn leave<T: Any + Send>(&self, seen: u64, memory: T) -> Result<(), Option<T>> {
        *self.parked.lock() = Some(Box::new(memory));
        if self.bell.leave(seen) { Ok(()) } else { Err(self.recall()) }
    }

    /// What the last worker left.
    pub fn recall<T: Any>(&self) -> Option<T> {
        self.parked.lock().take()?.downcast().ok().map(|memory| *memory)
    }
}
