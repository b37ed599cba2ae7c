//! Competing consumers: leasing messages and settling them. Both are durable before they return.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::progress::Hold;
use super::state::{CursorState, Saved};
use super::take::{TAKE_BYTES, TakeBuffer};
use super::{Cursor, MAX_CONFLICTS, Source, contended};
use crate::model::{Error, LossCause, Message, Outcome, Receipt, Result, Timestamp};

pub struct Leased {
    pub message: Arc<Message>,
    /// Counts from 1.
    pub attempt: u32,
    pub receipt: Receipt,
}

/// What a consumer does with a message that it has leased.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Ack,
    /// Gives it back, for another attempt after this long. After its last attempt it becomes a dead letter.
    Retry(Duration),
    /// Makes it a dead letter.
    Park,
    /// Settles it unprocessed.
    Skip,
    /// Extends the lease to this long from now, or else to the subscription's ack deadline from now.
    Extend(Option<Duration>),
}

impl Cursor {
    pub(crate) async fn lease(self: &Arc<Self>, most: usize) -> Result<Vec<Leased>> {
        for _ in 0..MAX_CONFLICTS {
            self.see_saved().await?;
            let Some(subscription) = self.active() else { return Ok(Vec::new()) };
            let (settings, lease) = (&subscription.settings, subscription.settings.ack_deadline());
            let most = if settings.ordered { 1 } else { most };
            let mut buffer = TakeBuffer::new(subscription, most, Some(lease));
            self.fill(&mut buffer, Source::Any).await?;
            let saved = {
                let mut state = self.state.lock();
                if state.generation != buffer.generation && !state.journal.is_full() {
                    continue;
                }
                if buffer.taken.is_empty() {
                    return Ok(Vec::new());
                }
                self.save_now(&mut state)
            };
            if saved.await.inspect_err(|_| self.take_back(&buffer))? == Saved::Yes {
                let taken = buffer.taken.into_iter();
                return Ok(taken
                    .map(|t| Leased { message: t.message, attempt: t.attempt, receipt: t.receipt })
                    .collect());
            }
        }
        Err(contended())
    }

    /// Up to `most` of the `wanted` messages that are leased at this moment, in order.
    pub(crate) async fn leases(
        self: &Arc<Self>,
        most: usize,
        mut wanted: impl FnMut(&Message) -> bool,
    ) -> Result<Vec<Leased>> {
        self.see_saved().await?;
        let (subscription, now) = (self.subscription(), Timestamp::now());
        let mut open: Vec<_> = self.state.lock().progress.open().collect();
        open.retain(|(_, open)| matches!(open.hold, Hold::Leased(until) if now < until));
        let mut leased = Vec::new();
        for (position, open) in open {
            if leased.len() == most {
                break;
            }
            let message = self.open_message(position, open.replayed, &subscription).await?;
            let receipt = Receipt { position, serial: open.serial };
            leased.extend(message.ok().filter(|m| wanted(m)).map(|message| Leased {
                message,
                attempt: open.attempts,
                receipt,
            }));
        }
        Ok(leased)
    }

    /// No consumer has seen these messages, so their attempt does not count.
    fn take_back(&self, buffer: &TakeBuffer) {
        let progress = &mut self.state.lock().progress;
        for taken in &buffer.taken {
            if progress.held(taken.receipt, Timestamp::EPOCH).is_some() {
                progress.put_back(taken.receipt.position);
            }
        }
    }

    pub(crate) async fn settle(self: &Arc<Self>, requests: &[(Receipt, Action)]) -> Result<Vec<bool>> {
        let mut held = Vec::with_capacity(requests.len());
        if requests.iter().any(|(_, action)| matches!(action, Action::Park | Action::Retry(_))) {
            // These read the messages that are open, which another node may have leased.
            self.see_saved().await?;
        }
        while held.len() < requests.len() {
            held.extend(self.settle_some(&requests[held.len()..]).await?);
        }
        Ok(held)
    }

    /// Settles the leading `requests`, stopping once their messages take a few MiB.
    async fn settle_some(self: &Arc<Self>, mut requests: &[(Receipt, Action)]) -> Result<Vec<bool>> {
        let subscription = self.subscription();
        let settings = &subscription.settings;
        // A dead letter takes a copy of its message, which cannot be read while `state` is locked.
        let (mut messages, mut bytes) = (HashMap::new(), 0);
        for (index, (receipt, action)) in requests.iter().enumerate() {
            if bytes >= TAKE_BYTES {
                requests = &requests[..index];
                break;
            }
            let may_be_dead = *action == Action::Park
                || (matches!(action, Action::Retry(_)) && settings.max_attempts.is_some());
            // A receipt from before a restore may name a position that has not been assigned yet.
            if may_be_dead && self.state.lock().progress.get(receipt.position).is_some() {
                let message = self.open_message(receipt.position, true, &subscription).await?;
                bytes += message.as_ref().map_or(0, |message| message.size);
                messages.insert(receipt.position, message);
            }
        }
        let now = Timestamp::now();
        let apply = |state: &mut CursorState, (receipt, action): &(Receipt, Action)| {
            let Some(open) = state.progress.held(*receipt, now) else { return false };
            let position = receipt.position;
            let last = settings.max_attempts.is_some_and(|most| open.attempts >= most);
            match (*action, messages.get(&position).cloned().unwrap_or(Err(LossCause::Missing))) {
                (Action::Ack, _) => state.close(position, Outcome::Delivered),
                (Action::Skip, _) => state.close(position, Outcome::Skipped),
                (Action::Extend(by), _) => {
                    state.progress.hold(position, Hold::Leased(now + by.unwrap_or(settings.ack_deadline())));
                }
                (Action::Retry(wait), _) if !last => state.progress.hold(position, Hold::Waiting(now + wait)),
                (Action::Retry(_), Ok(message)) => state.dead_letter_exhausted(message),
                (Action::Park, Ok(message)) => {
                    state.dead_letter(message, "parked", "A consumer parked it.".into())
                }
                (Action::Retry(_) | Action::Park, Err(cause)) => state.close_lost(position, cause),
            }
            true
        };
        self.durably(|state| requests.iter().map(|request| apply(state, request)).collect()).await
    }

    pub(crate) fn check_published(&self, position: u64) -> Result<()> {
        if position >= self.feed.head() {
            return Err(Error::invalid(format!("No message has the position {position} yet.")));
        }
        Ok(())
    }

    /// Settles everything up to `position`. Once that is on disk, returns how many positions it settled.
    pub(crate) async fn ack_durably(self: &Arc<Self>, position: u64) -> Result<u64> {
        self.durably(|state| self.ack_through(state, position)).await
    }

    pub(super) fn ack_soon(self: &Arc<Self>, state: &mut CursorState, position: u64) {
        self.ack_through(state, position);
        state.unsaved_ack = state.unsaved_ack.max(Some(position));
        self.save_soon(state);
    }

    fn ack_through(&self, state: &mut CursorState, position: u64) -> u64 {
        state.skip_unwanted();
        let (first, mut count) = (self.feed.bounds().first, 0);
        for settled in state.progress.settle_before(position + 1) {
            count += settled.end - settled.start;
            let kept = first.clamp(settled.start, settled.end);
            state.lose(LossCause::Retention, settled.start..kept);
            state.journal.settle(Outcome::Acknowledged, kept..settled.end);
        }
        // Without a watch, the cursor would not skip the filtered messages that follow, and would count them
        // as lost.
        self.watch(state, true);
        count
    }

    /// Makes dead letters of the messages whose last lease has run out, which would otherwise wait for the
    /// next pull. Then saves, so that the history can be read.
    pub(crate) async fn flush(self: &Arc<Self>) -> Result<()> {
        let subscription = self.subscription();
        if !subscription.transport.is_push() {
            self.see_saved().await?;
        }
        if let Some(most) = subscription.settings.max_attempts.filter(|_| !self.feed.is_failing()) {
            let due = self.state.lock().progress.due(Timestamp::now(), usize::MAX, false);
            for position in due {
                let planned = self.state.lock().progress.get(position).filter(|open| open.attempts >= most);
                let Some(planned) = planned else { continue };
                let message = self.open_message(position, planned.replayed, &subscription).await?;
                let mut state = self.state.lock();
                match message {
                    _ if state.progress.get(position) != Some(planned) || state.journal.is_full() => {}
                    Ok(message) => state.dead_letter_exhausted(message),
                    Err(cause) => state.close_lost(position, cause),
                }
            }
        }
        let saved = {
            let mut state = self.state.lock();
            (state.saving || !state.journal.is_empty()).then(|| self.save_now(&mut state))
        };
        if let Some(saved) = saved {
            saved.await?;
        }
        Ok(())
    }
}
