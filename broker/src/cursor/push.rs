//! What the worker pool does with a cursor: take messages, and report what became of each.

use std::sync::Arc;
use std::time::Duration;

use super::progress::Hold;
use super::take::TakeBuffer;
use super::{Cursor, Source, Taken};
use crate::model::{Attempt, LoggedDelivery, Outcome, Result, Tag, Timestamp, storable};

/// What became of a message that the pool took.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Disposition {
    Delivered,
    Retry(Timestamp),
    /// `cause` is a stable, machine-readable code.
    Dead {
        cause: &'static str,
        detail: String,
    },
    /// It was not sent, or the failure was not caused by the message. The attempt does not count.
    Untried,
}

impl Cursor {
    /// Up to `most` messages to send now. If it returns none, there are no more until [`Self::wake_count`]
    /// rises or [`Self::next_due`] passes. The future must not be dropped, except to shut down.
    pub async fn take(self: &Arc<Self>, most: usize, source: Source) -> Result<Vec<Taken>> {
        let Some(subscription) = self.active() else { return Ok(Vec::new()) };
        let mut buffer = TakeBuffer::new(subscription, most, None);
        match self.fill(&mut buffer, source).await {
            // If some messages were taken, they are returned, and the next call gets the same error.
            Err(error) if buffer.taken.is_empty() => Err(error),
            _ => Ok(buffer.taken),
        }
    }

    /// Whether a [`Self::take`] might give anything. It does no I/O.
    pub fn may_have_work(&self) -> bool {
        let mut state = self.state.lock();
        state.skip_unwanted();
        let behind = state.progress.cursor() < self.feed.head();
        if !behind {
            self.watch(&mut state, false);
        }
        let ordered = self.subscription.load().settings.ordered;
        !state.journal.is_full()
            && ((behind && state.progress.fresh_allowed(ordered) > 0)
                || state.may_admit_replays()
                || state.progress.next_due(ordered).is_some_and(|at| at <= Timestamp::now()))
    }

    /// Whether the pool still holds this message. A seek, for example, takes every message back.
    pub fn still_holds(&self, taken: &Taken) -> bool {
        self.state.lock().progress.held(taken.receipt, Timestamp::EPOCH).is_some()
    }

    /// Records a message's result. It is saved within a fraction of a second, or by [`Self::save`].
    pub fn report(self: &Arc<Self>, taken: Taken, disposition: Disposition) {
        let mut state = self.state.lock();
        let position = taken.message.position;
        if state.progress.held(taken.receipt, Timestamp::EPOCH).is_none() {
            return;
        }
        match disposition {
            Disposition::Delivered => state.close(position, Outcome::Delivered),
            Disposition::Retry(at) => state.progress.hold(position, Hold::Waiting(at)),
            Disposition::Dead { cause, detail } => {
                state.dead_letter(taken.message, cause, storable(&detail, 1024))
            }
            Disposition::Untried => state.progress.put_back(position),
        }
        self.save_soon(&mut state);
    }

    /// As [`Disposition::Delivered`], for a send that has just ended. Its time, the peer's status and its duration
    /// are kept in the delivery log.
    pub fn report_delivered(self: &Arc<Self>, taken: Taken, status: Option<i32>, duration: Duration) {
        let (member, position) = (Tag::of(self.subscription.load().id), taken.message.position);
        let mut state = self.state.lock();
        if state.progress.held(taken.receipt, Timestamp::EPOCH).is_some() {
            state.progress.remove(position);
            state.journal.delivered(LoggedDelivery {
                member,
                position,
                time: Timestamp::now(),
                status,
                duration,
            });
            self.save_soon(&mut state);
        }
    }

    /// As [`Disposition::Untried`], but the message is not due again before `until`.
    pub fn postpone(self: &Arc<Self>, taken: Taken, until: Timestamp) {
        let mut state = self.state.lock();
        if state.progress.held(taken.receipt, Timestamp::EPOCH).is_some() {
            state.progress.put_back(taken.message.position);
            state.progress.hold(taken.message.position, Hold::Waiting(until));
            self.save_soon(&mut state);
        }
    }

    /// Adds a row to the history with the next save.
    pub fn record(self: &Arc<Self>, attempt: Attempt) {
        let mut state = self.state.lock();
        state.journal.attempt(attempt);
        self.save_soon(&mut state);
    }

    /// Saves what has been reported now, without waiting to batch it with other saves.
    pub fn save(self: &Arc<Self>) -> impl Future<Output = Result<()>> + use<> {
        let saved = self.save_now(&mut self.state.lock());
        async move { saved.await.map(drop) }
    }

    /// A count that rises whenever there may be something new to do.
    pub fn wake_count(&self) -> u64 {
        self.wakeup.wake_count()
    }

    pub async fn woken_since(&self, seen: u64) {
        self.wakeup.woken_since(seen).await;
    }
}
