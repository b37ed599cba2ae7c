//! How far behind a subscription is, and the state of one message in it.

use std::sync::Arc;

use super::Cursor;
use super::progress::{Hold, MAX_OPEN};
use crate::log::PAGE_MESSAGES;
use crate::model::{Result, State, Timestamp};
use crate::store::SavedProgress;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// Unsettled messages. With a filter, only the next 10,000 of the log are looked at.
    pub backlog: u64,
    /// Those among them that are being sent or are leased.
    pub in_flight: u64,
    /// Those among them that wait for another attempt.
    pub retrying: u64,
    /// Everything before this is settled.
    pub first_unsettled: u64,
    /// The topic's next position.
    pub head: u64,
    /// How many leases it has granted in total, repeats included.
    pub leases: u64,
    /// The number that its next dead letter gets.
    pub next_dead_letter: u64,
    /// When the current run of failed sends began.
    pub failing_since: Option<Timestamp>,
}

/// The state of one position in a subscription's progress.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PositionState {
    Ahead,
    Open { tried: bool, replayed: bool },
    Behind,
}

impl Cursor {
    pub(crate) async fn status(self: &Arc<Self>) -> Result<Status> {
        self.see_saved().await?;
        self.status_given(None).await
    }

    /// As [`Self::status`], for a caller who has read what any node saved last.
    pub(crate) async fn status_given(self: &Arc<Self>, saved: Option<&SavedProgress>) -> Result<Status> {
        let (subscription, now) = (self.subscription(), Timestamp::now());
        if let Some(saved) = saved {
            self.adopt(&mut self.state.lock(), saved)?;
        }
        if subscription.settings.max_attempts.is_some() {
            self.flush().await?;
        }
        let (mut status, mut from, selector) = {
            let mut state = self.state.lock();
            state.skip_unwanted();
            let progress = &state.progress;
            let out = |hold| hold == Hold::Sending || matches!(hold, Hold::Leased(until) if now < until);
            let open = progress.open().len() as u64;
            let in_flight = progress.open().filter(|(_, open)| out(open.hold)).count() as u64;
            let status = Status {
                backlog: open,
                in_flight,
                retrying: open - in_flight,
                first_unsettled: progress.first_unsettled(),
                head: self.feed.head(),
                leases: progress.leases,
                next_dead_letter: progress.dead_count,
                failing_since: progress.failing_since,
            };
            (status, progress.cursor(), state.selector.clone())
        };
        if !subscription.has_position() || subscription.state() == State::Expired {
            return Ok(Status { head: status.head, first_unsettled: status.head, ..Status::default() });
        }
        if self.feed.is_failing() {
            // Listing subscriptions must not fail because one topic's log does.
            return Ok(Status { backlog: self.known_backlog(), ..status });
        }
        let cutoff = self.feed.cutoff_for(&subscription, now);
        if selector.matches_everything() {
            if from < status.head && cutoff > Timestamp::EPOCH {
                from = from.max(self.feed.position_at(cutoff).await?);
            }
            status.backlog += status.head.saturating_sub(from);
            return Ok(status);
        }
        let (mut scanned, mut bytes) = (0, 0);
        while from < status.head && scanned < MAX_OPEN && bytes < 16 << 20 {
            let slice = self.feed.read(from, PAGE_MESSAGES.min(MAX_OPEN - scanned), cutoff).await?;
            status.backlog += slice.messages.iter().filter(|m| selector.matches(&m.content)).count() as u64;
            scanned += slice.messages.len();
            bytes += slice.messages.iter().map(|message| message.size).sum::<usize>();
            from = slice.end();
        }
        Ok(status)
    }

    pub(crate) async fn position_state(self: &Arc<Self>, position: u64) -> Result<PositionState> {
        self.see_saved().await?;
        let position_state = {
            let mut state = self.state.lock();
            state.skip_unwanted();
            match state.progress.get(position) {
                Some(open) => {
                    let tried = open.attempts > u32::from(!matches!(open.hold, Hold::Waiting(_)));
                    PositionState::Open { tried, replayed: open.replayed }
                }
                None if position >= state.progress.cursor() => PositionState::Ahead,
                None => PositionState::Behind,
            }
        };
        // Afterwards, so that the history explains whatever was settled a moment ago.
        self.flush().await?;
        Ok(position_state)
    }
}
