//! Handing out messages: those due for another attempt first, then new ones from the log.
//!
//! Each step plans while the cursor's state is locked, reads without the lock, and locks it again to apply
//! the plan if that is still valid.

use std::sync::Arc;
use std::time::Duration;

use super::Cursor;
use super::progress::Hold;
use super::state::CursorState;
use crate::log::{LogSlice, PAGE_MESSAGES};
use crate::model::{LossCause, Message, Receipt, Result, Subscription, Timestamp};
use crate::store::{read_held_message, replay_queue};

/// One take stops at about this much data.
pub(super) const TAKE_BYTES: usize = 8 << 20;
/// Once it has taken a message, a filtered reader scans no more messages than this.
const TAKE_SCAN: usize = 4096;
const REPLAY_BATCH: usize = 1000;

/// Which messages to take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Any,
    /// Only those that are due for another attempt.
    Due,
    /// Only those that have never been handed out.
    Fresh,
}

/// A message that has been handed out, and must be reported on.
pub struct Taken {
    pub message: Arc<Message>,
    /// Counts from 1.
    pub attempt: u32,
    pub(super) receipt: Receipt,
}

/// The messages that one take has gathered so far.
pub(super) struct TakeBuffer {
    subscription: Arc<Subscription>,
    most: usize,
    lease: Option<Duration>,
    bytes: usize,
    pub taken: Vec<Taken>,
    /// The generation of the cursor's state when the first message was taken.
    pub generation: u64,
    /// The cursor has passed replayed dead letters, which are now due.
    reopened: bool,
}

impl TakeBuffer {
    pub fn new(subscription: Arc<Subscription>, most: usize, lease: Option<Duration>) -> Self {
        Self { subscription, most, lease, bytes: 0, taken: Vec::new(), generation: 0, reopened: false }
    }

    fn room(&self) -> usize {
        if self.bytes >= TAKE_BYTES { 0 } else { self.most - self.taken.len() }
    }

    fn add(&mut self, state: &mut CursorState, message: Arc<Message>, now: Timestamp) {
        let hold = self.lease.map_or(Hold::Sending, |lease| Hold::Leased(now + lease));
        let (receipt, open) = state.progress.hand_out(message.position, hold);
        self.bytes += message.size;
        self.taken.push(Taken { message, attempt: open.attempts, receipt });
    }
}

impl Cursor {
    /// Fills the buffer as far as it can. After an error, the messages in it have still been handed out.
    pub(super) async fn fill(self: &Arc<Self>, buffer: &mut TakeBuffer, source: Source) -> Result<()> {
        let _reading = self.reading.lock().await;
        let (replays, full) = {
            let state = self.state.lock();
            (state.may_admit_replays().then_some(state.replays), state.journal.is_full())
        };
        if full {
            return Ok(());
        }
        if let Some(seen) = replays {
            Box::pin(self.admit_replays(seen)).await?;
        }
        {
            let mut state = self.state.lock();
            state.progress.next_serial();
            buffer.generation = state.generation;
        }
        while source != Source::Fresh && self.take_due(buffer).await? {}
        let (mut scanned, mut page) = (0, buffer.most);
        while source != Source::Due && (buffer.taken.is_empty() || scanned < TAKE_SCAN) {
            if !self.take_fresh(buffer, page).await? {
                break;
            }
            if std::mem::take(&mut buffer.reopened) {
                while source != Source::Fresh && self.take_due(buffer).await? {}
            }
            scanned += page;
            page = (page * 4).min(PAGE_MESSAGES);
            tokio::task::consume_budget().await;
        }
        Ok(())
    }

    /// Returns whether there may be more to take.
    async fn take_due(self: &Arc<Self>, buffer: &mut TakeBuffer) -> Result<bool> {
        let (now, ordered) = (Timestamp::now(), buffer.subscription.settings.ordered);
        let due: Vec<_> = {
            let progress = &self.state.lock().progress;
            let due = progress.due(now, buffer.room(), ordered).into_iter();
            let due = due.filter_map(|position| Some((position, progress.get(position)?)));
            // A lease of zero length is due again at once, but not within the same take.
            let own = buffer.taken.first().map(|taken| taken.receipt.serial);
            due.filter(|(_, open)| Some(open.serial) != own).collect()
        };
        let any = !due.is_empty();
        for (position, planned) in due {
            let message = self.open_message(position, planned.replayed, &buffer.subscription).await?;
            let mut state = self.state.lock();
            if state.generation != buffer.generation || buffer.room() == 0 || state.journal.is_full() {
                return Ok(false);
            }
            if state.progress.get(position) != Some(planned) {
                continue;
            }
            let exhausted =
                buffer.subscription.settings.max_attempts.is_some_and(|most| planned.attempts >= most);
            match message {
                Err(cause) => state.close_lost(position, cause),
                Ok(message) if message.is_expired(now) => state.close_lost(position, LossCause::Ttl),
                // A key with a narrower filter has taken the subscription over since the first attempt.
                Ok(message) if !buffer.subscription.key_filter.matches(&message.content) => {
                    state.dead_letter(message, "forbidden", "The key's filter does not allow it.".into());
                }
                Ok(message) if exhausted => state.dead_letter_exhausted(message),
                Ok(message) => buffer.add(&mut state, message, now),
            }
            self.save_soon(&mut state);
        }
        Ok(any)
    }

    /// The message of an open position, or why it is gone.
    pub(super) async fn open_message(
        &self,
        position: u64,
        replayed: bool,
        subscription: &Subscription,
    ) -> Result<Result<Arc<Message>, LossCause>> {
        if position >= self.feed.head() {
            // Another node handed it out before this one heard of it.
            Box::pin(self.feed.refresh()).await?;
        }
        let cutoff = self.feed.cutoff_for(subscription, Timestamp::now());
        Ok(match self.feed.find(position).await? {
            Err(cause) if replayed => {
                Box::pin(read_held_message(&self.saver.store, &self.feed, position)).await?.ok_or(cause)
            }
            Ok(message) if !replayed && message.published_at < cutoff => Err(LossCause::Retention),
            found => found,
        })
    }

    /// Returns whether there may be more to take.
    async fn take_fresh(self: &Arc<Self>, buffer: &mut TakeBuffer, page: usize) -> Result<bool> {
        let now = Timestamp::now();
        let ordered = buffer.subscription.settings.ordered;
        let (from, allowed) = {
            let mut state = self.state.lock();
            state.skip_unwanted();
            let from = state.progress.cursor();
            if from >= self.feed.head() {
                self.watch(&mut state, false);
                return Ok(false);
            }
            (from, state.progress.fresh_allowed(ordered).min(buffer.room()))
        };
        if allowed == 0 {
            return Ok(false);
        }
        let cutoff = self.feed.cutoff_for(&buffer.subscription, now);
        let LogSlice { start, cause, messages } = self.feed.read(from, page, cutoff).await?;

        let mut state = self.state.lock();
        if state.generation != buffer.generation {
            return Ok(false);
        }
        if state.progress.cursor() != from {
            return Ok(true);
        }
        let replays_ahead = state.progress.replays_ahead();
        state.lose(cause, from..start);
        state.progress.pass(start);
        if state.progress.replays_ahead() < replays_ahead {
            buffer.reopened = true;
            self.save_soon(&mut state);
            return Ok(true);
        }
        let enough = buffer.taken.len() + state.progress.fresh_allowed(ordered).min(allowed);
        for message in messages {
            if !state.selector.matches(&message.content) {
                state.progress.pass(message.position + 1);
            } else if message.is_expired(now) {
                state.close_lost(message.position, LossCause::Ttl);
            } else if buffer.taken.len() < enough {
                buffer.add(&mut state, message, now);
            } else {
                break;
            }
        }
        self.save_soon(&mut state);
        Ok(true)
    }

    /// Opens the dead letters that are next in line for replay.
    async fn admit_replays(self: &Arc<Self>, seen: u64) -> Result<()> {
        let id = self.subscription.load().id;
        let waiting = replay_queue(&self.saver.store, id, REPLAY_BATCH).await?;
        if !waiting.is_empty() {
            self.durably(|state| {
                for (number, position) in &waiting {
                    state.progress.reopen(*position);
                    state.journal.reopened.push(*number);
                }
            })
            .await?;
        }
        let mut state = self.state.lock();
        if waiting.len() < REPLAY_BATCH && state.replays == seen {
            state.replays = 0;
        }
        Ok(())
    }

    /// When the next open message is due, if any is waiting or leased.
    pub fn next_due(&self) -> Option<Timestamp> {
        let state = self.state.lock();
        // Nothing is due while the journal is full. The cursor is woken once that has been saved.
        state
            .progress
            .next_due(self.subscription.load().settings.ordered)
            .filter(|_| !state.journal.is_full())
    }
}

impl CursorState {
    pub(super) fn may_admit_replays(&self) -> bool {
        self.replays > 0 && self.progress.room() >= REPLAY_BATCH + self.progress.replays_ahead()
    }

    pub(super) fn dead_letter_exhausted(&mut self, message: Arc<Message>) {
        self.dead_letter(
            message,
            "max_attempts",
            "It was not acknowledged in its last allowed attempt.".into(),
        );
    }
}
