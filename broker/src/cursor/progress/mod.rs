//! A subscription's progress: a cursor plus exceptions. It has no I/O and no clock.
//!
//! Every position before the cursor is settled, except those that are open: being sent, leased to a
//! consumer, or waiting for another attempt. Both are saved as one row, so the cursor never passes
//! an unsettled message without its exception.

mod losses;
#[cfg(test)]
mod model_test;
mod shared;
mod stored;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use losses::Losses;
pub(crate) use shared::PlainRow;

use crate::model::{EndpointRecord, LossCause, Receipt, Timestamp};

/// Reading ahead stops at this many unsettled messages.
pub(crate) const MAX_OPEN: usize = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hold {
    /// Held by the worker pool, which always reports a result. After a crash it is due at once.
    Sending,
    /// Leased to a consumer until this time.
    Leased(Timestamp),
    /// Due for another attempt at this time.
    Waiting(Timestamp),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Open {
    pub hold: Hold,
    /// The attempts begun so far.
    pub attempts: u32,
    /// Identifies the latest time that it was handed out, so that an earlier receipt has no effect.
    pub serial: u64,
    /// It comes from the dead letters, and so outlives retention.
    pub replayed: bool,
}

impl Open {
    fn due(&self) -> Option<Timestamp> {
        match self.hold {
            Hold::Sending => None,
            Hold::Leased(at) | Hold::Waiting(at) => Some(at),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Progress {
    cursor: u64,
    open: BTreeMap<u64, Open>,
    /// The open positions that have a due time, by that time.
    schedule: BTreeSet<(Timestamp, u64)>,
    /// Replayed dead letters that the cursor has yet to reach, after a seek to before them. If the cursor
    /// skips one, it is reopened and read from the dead letter's copy.
    replays_ahead: BTreeSet<u64>,
    serial: u64,
    pub losses: Losses,
    /// The number of seeks so far, so that followers notice a new one.
    pub seeks: u64,
    /// The number that the next dead letter gets.
    pub dead_count: u64,
    /// How many leases consumers have been given.
    pub leases: u64,
    pub failing_since: Option<Timestamp>,
    pub endpoint: EndpointRecord,
}

impl Progress {
    pub fn at(cursor: u64) -> Self {
        Self { cursor, ..Self::default() }
    }

    /// The first position that has never been handed out.
    pub fn cursor(&self) -> u64 {
        self.cursor
    }

    pub fn first_unsettled(&self) -> u64 {
        self.open.keys().next().copied().unwrap_or(self.cursor)
    }

    pub fn get(&self, position: u64) -> Option<Open> {
        self.open.get(&position).copied()
    }

    pub fn open(&self) -> impl ExactSizeIterator<Item = (u64, Open)> {
        self.open.iter().map(|(position, open)| (*position, *open))
    }

    pub fn room(&self) -> usize {
        MAX_OPEN.saturating_sub(self.open.len())
    }

    /// Up to `most` positions that may be handed out again, in order. When `ordered`, it stops at the first
    /// that is not due yet.
    pub fn due(&self, now: Timestamp, most: usize, ordered: bool) -> Vec<u64> {
        let is_due = |(at, _): &(Timestamp, u64)| *at <= now;
        let mut due: Vec<u64> = if ordered {
            self.in_order().take_while(is_due).take(most).map(|(_, position)| position).collect()
        } else {
            self.schedule
                .iter()
                .copied()
                .take_while(is_due)
                .take(most)
                .map(|(_, position)| position)
                .collect()
        };
        due.sort_unstable();
        due
    }

    pub fn next_due(&self, ordered: bool) -> Option<Timestamp> {
        let next = if ordered { self.in_order().next() } else { self.schedule.first().copied() };
        next.map(|(at, _)| at)
    }

    fn in_order(&self) -> impl Iterator<Item = (Timestamp, u64)> {
        self.open.iter().filter_map(|(position, open)| Some((open.due()?, *position)))
    }

    /// How many new messages may be handed out now.
    pub fn fresh_allowed(&self, ordered: bool) -> usize {
        if ordered && !self.schedule.is_empty() { 0 } else { self.room() }
    }

    /// Starts a new serial. Messages that are handed out together share one, and so are saved as one run.
    pub fn next_serial(&mut self) {
        self.serial += 1;
    }

    /// Makes all later serials higher than `serial`.
    pub fn raise_serial(&mut self, serial: u64) {
        self.serial = self.serial.max(serial);
    }

    /// Moves the cursor over messages that need no delivery.
    pub fn pass(&mut self, to: u64) {
        self.cursor = self.cursor.max(to);
        while let Some(position) = self.replays_ahead.first().copied().filter(|position| *position < to) {
            self.replays_ahead.remove(&position);
            self.reopen(position);
        }
    }

    pub fn replays_ahead(&self) -> usize {
        self.replays_ahead.len()
    }

    /// Counts positions as lost, and returns how many had not been counted before.
    pub fn count_loss(&mut self, cause: LossCause, positions: Range<u64>) -> u64 {
        let replayed = self.replays_ahead.range(positions.clone()).count();
        self.losses.count(cause, positions, replayed as u64)
    }

    /// Hands out the message at the cursor, or an open one again.
    pub fn hand_out(&mut self, position: u64, hold: Hold) -> (Receipt, Open) {
        let earlier = self.remove(position);
        debug_assert!(earlier.is_some() || position == self.cursor);
        let replayed = self.replays_ahead.remove(&position) || earlier.is_some_and(|open| open.replayed);
        self.pass(position + 1);
        self.leases += u64::from(matches!(hold, Hold::Leased(_)));
        let attempts = earlier.map_or(0, |open| open.attempts).saturating_add(1);
        let open = Open { hold, attempts, serial: self.serial, replayed };
        self.insert(position, open);
        (Receipt { position, serial: self.serial }, open)
    }

    /// The open message that `receipt` is for, if the receipt is still valid.
    pub fn held(&self, receipt: Receipt, now: Timestamp) -> Option<Open> {
        self.get(receipt.position).filter(|open| {
            open.serial == receipt.serial
                && match open.hold {
                    Hold::Sending => true,
                    Hold::Leased(until) => now < until,
                    Hold::Waiting(_) => false,
                }
        })
    }

    /// Changes how an open message is held: a longer lease, or a wait for its next attempt.
    pub fn hold(&mut self, position: u64, hold: Hold) {
        if let Some(open) = self.remove(position) {
            self.insert(position, Open { hold, ..open });
        }
    }

    /// Moves due times and lease deadlines back by `step`, after the clock has gone back by that much.
    pub fn rewind(&mut self, step: Duration) {
        for (position, open) in self.open().collect::<Vec<_>>() {
            match open.hold {
                Hold::Sending => {}
                Hold::Leased(until) => self.hold(position, Hold::Leased(until - step)),
                Hold::Waiting(due) => self.hold(position, Hold::Waiting(due - step)),
            }
        }
    }

    /// Takes back a message that was handed out but not tried.
    pub fn put_back(&mut self, position: u64) {
        if let Some(open) = self.remove(position) {
            self.insert(position, open.untried());
        }
    }

    /// Settles an open message.
    pub fn remove(&mut self, position: u64) -> Option<Open> {
        let open = self.open.remove(&position)?;
        if let Some(at) = open.due() {
            self.schedule.remove(&(at, position));
        }
        Some(open)
    }

    fn insert(&mut self, position: u64, open: Open) {
        self.schedule.extend(open.due().map(|at| (at, position)));
        self.open.insert(position, open);
    }

    /// Opens a dead letter's message again. If it is still unsettled, it is only marked to outlive retention.
    pub fn reopen(&mut self, position: u64) {
        if position >= self.cursor {
            self.replays_ahead.insert(position);
        } else if let Some(open) = self.open.get_mut(&position) {
            open.replayed = true;
        } else {
            let hold = Hold::Waiting(Timestamp::EPOCH);
            self.insert(position, Open { hold, attempts: 0, serial: 0, replayed: true });
        }
    }

    /// Settles everything before `end`, and returns what had been unsettled.
    pub fn settle_before(&mut self, end: u64) -> Vec<Range<u64>> {
        let open: Vec<u64> = self.open.range(..end).map(|(position, _)| *position).collect();
        let mut settled = Vec::with_capacity(open.len() + 1);
        for position in open {
            self.remove(position);
            settled.push(position..position + 1);
        }
        settled.extend((self.cursor < end).then_some(self.cursor..end));
        self.replays_ahead.retain(|position| *position >= end);
        self.pass(end);
        settled
    }

    /// Makes `position` the next message, and returns the unsettled ones that it leaves behind.
    pub fn seek(&mut self, position: u64) -> Vec<Range<u64>> {
        let left = self.settle_before(position);
        self.replays_ahead
            .extend(self.open.iter().filter(|(_, open)| open.replayed).map(|(position, _)| position));
        self.losses.forget_before(u64::MAX);
        self.open.clear();
        self.schedule.clear();
        self.cursor = position;
        self.seeks += 1;
        self.failing_since = None;
        left
    }

    /// Replaces this with saved progress. Serials keep rising, so reports on messages that were handed out
    /// earlier are ignored.
    pub fn replace(&mut self, saved: Self) {
        *self = Self { serial: self.serial.max(saved.serial), ..saved };
    }
}

impl Open {
    /// As if this attempt had not begun.
    fn untried(self) -> Self {
        Self { hold: Hold::Waiting(Timestamp::EPOCH), attempts: self.attempts.saturating_sub(1), ..self }
    }
}
