//! Competing consumers: leasing messages and settling them. Both are durable before they return.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::ledger::{Ledger, Saved};
use super::take::{Hand, TAKE_BYTES};
use super::{Cursor, Hold, MAX_OVERTAKES, Source, contended};
use crate::access::Need;
use crate::time::DAY;
use crate::{
    Broker, Caller, Code, Error, Message, Outcome, Receipt, Result, State, Subscription, SubscriptionId,
    Timestamp,
};

const MAX_PULL: usize = 1000;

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
    /// Gives it back, for another attempt after this long. After its last it is a dead letter.
    Retry(Duration),
    /// Makes it a dead letter.
    Park,
    /// Settles it unprocessed.
    Skip,
    /// Holds it for this long from now, or for the subscription's deadline.
    Extend(Option<Duration>),
}

impl Broker {
    /// The subscription of a consumer that comes to fetch, and may stay for `wait`.
    pub(crate) async fn consumable(
        &self,
        caller: &Caller,
        id: SubscriptionId,
        wait: Duration,
    ) -> Result<Arc<Cursor>> {
        let cursor = self.authorize(caller, id, Need::Use).await?;
        let subscription = cursor.subscription();
        if subscription.transport.is_push() {
            return Err(Code::WrongState.because(format!(
                "This is a {} subscription. Only `pull` and `websocket` ones can be consumed.",
                subscription.transport
            )));
        }
        subscription.require_state(&[State::Active, State::Paused])?;
        if let Some(idle) = subscription.settings.idle_expiry
            && subscription.expires_at() < Some(Timestamp::now() + wait + idle)
        {
            // With some to spare, so that steady use seldom writes.
            let renew = self.modify(id, |subscription, now| {
                subscription.life.require_unexpired(now)?;
                subscription.life.renew(Some(wait + idle + idle / 4), now);
                Ok(())
            });
            Box::pin(renew).await?;
        }
        Ok(cursor)
    }

    /// Leases up to `most` messages, waiting up to `wait` for the first. A paused subscription has
    /// none, and an ordered one has one at a time.
    pub async fn pull(
        &self,
        caller: &Caller,
        id: SubscriptionId,
        most: usize,
        wait: Duration,
    ) -> Result<(Arc<Subscription>, Vec<Leased>)> {
        if !(1..=MAX_PULL).contains(&most) {
            return Err(Error::invalid("`max` must be from 1 to 1,000."));
        }
        let deadline = Instant::now() + wait.min(DAY);
        let cursor = self.consumable(caller, id, wait).await?;
        self.see_latest(&cursor.feed).await?;
        loop {
            let seen = cursor.rings();
            if cursor.is_removed() {
                return Err(Subscription::not_found());
            }
            if !self.still_admits(caller) {
                return Err(Code::Unauthenticated.because("The key or token is no longer valid."));
            }
            cursor.subscription().require_state(&[State::Active, State::Paused])?;
            let leased = cursor.lease(most).await?;
            if !leased.is_empty() || Instant::now() >= deadline || self.0.draining.is_cancelled() {
                return Ok((cursor.subscription(), leased));
            }
            let due = cursor.active().and(cursor.next_due());
            let due = due.map(|at| Instant::now() + at.since(Timestamp::now()).min(DAY));
            tokio::select! {
                () = cursor.rung_since(seen) => {}
                () = tokio::time::sleep_until(due.map_or(deadline, |due| due.min(deadline))) => {}
                () = self.draining() => return Ok((cursor.subscription(), Vec::new())),
            }
        }
    }

    /// Says for each receipt whether its lease still held. The others change nothing.
    pub async fn settle(
        &self,
        caller: &Caller,
        id: SubscriptionId,
        requests: &[(Receipt, Action)],
    ) -> Result<Vec<bool>> {
        let too_long = |(_, action): &(Receipt, Action)| matches!(action, Action::Retry(wait) | Action::Extend(Some(wait)) if *wait > 7 * DAY);
        if requests.iter().any(too_long) {
            return Err(Error::invalid("A lease or a delay may be at most 7 days."));
        }
        self.consumable(caller, id, Duration::ZERO).await?.settle(requests).await
    }

    /// Up to `most` messages that are leased at this moment, in order: for APIs that name them by id.
    pub async fn leases(
        &self,
        caller: &Caller,
        id: SubscriptionId,
        most: usize,
        mut wanted: impl FnMut(&Message) -> bool,
    ) -> Result<Vec<Leased>> {
        let cursor = self.consumable(caller, id, Duration::ZERO).await?;
        cursor.see_saved().await?;
        let (subscription, now) = (cursor.subscription(), Timestamp::now());
        let mut open: Vec<_> = cursor.ledger.lock().progress.open().collect();
        open.retain(|(_, open)| matches!(open.hold, Hold::Leased(until) if now < until));
        let mut leased = Vec::new();
        for (position, open) in open {
            if leased.len() == most {
                break;
            }
            let message = cursor.open_message(position, open.replayed, &subscription).await?;
            let receipt = Receipt { position, serial: open.serial };
            leased.extend(message.filter(|m| wanted(m)).map(|message| Leased {
                message,
                attempt: open.attempts,
                receipt,
            }));
        }
        Ok(leased)
    }

    /// Settles everything up to `position`, leased or not. It never moves progress back. Returns how
    /// many positions that settled, which may include some that the filter leaves out.
    pub async fn ack_through(&self, caller: &Caller, id: SubscriptionId, position: u64) -> Result<u64> {
        let cursor = self.consumable(caller, id, Duration::ZERO).await?;
        if position >= cursor.feed.head() {
            self.see_latest(&cursor.feed).await?;
        }
        cursor.check_published(position)?;
        cursor.durably(|ledger| cursor.ack_through(ledger, position)).await
    }
}

impl Cursor {
    async fn lease(self: &Arc<Self>, most: usize) -> Result<Vec<Leased>> {
        for _ in 0..MAX_OVERTAKES {
            self.see_saved().await?;
            let Some(subscription) = self.active() else { return Ok(Vec::new()) };
            let (settings, lease) = (&subscription.settings, subscription.settings.ack_deadline());
            let most = if settings.ordered { 1 } else { most };
            let mut hand = Hand::new(subscription, most, Some(lease));
            self.fill(&mut hand, Source::Any).await?;
            let saved = {
                let mut ledger = self.ledger.lock();
                if ledger.generation != hand.generation && !ledger.journal.is_full() {
                    continue;
                }
                if hand.taken.is_empty() {
                    return Ok(Vec::new());
                }
                self.save_now(&mut ledger)
            };
            if saved.await.inspect_err(|_| self.take_back(&hand))? == Saved::Yes {
                let taken = hand.taken.into_iter();
                return Ok(taken
                    .map(|t| Leased { message: t.message, attempt: t.attempt, receipt: t.receipt })
                    .collect());
            }
        }
        Err(contended())
    }

    /// No consumer has seen these messages, so their attempt does not count.
    fn take_back(&self, hand: &Hand) {
        let progress = &mut self.ledger.lock().progress;
        for taken in &hand.taken {
            if progress.held(taken.receipt, Timestamp::EPOCH).is_some() {
                progress.put_back(taken.receipt.position);
            }
        }
    }

    async fn settle(self: &Arc<Self>, requests: &[(Receipt, Action)]) -> Result<Vec<bool>> {
        let mut held = Vec::with_capacity(requests.len());
        while held.len() < requests.len() {
            held.extend(self.settle_some(&requests[held.len()..]).await?);
        }
        Ok(held)
    }

    /// Settles the first of `requests`: as many as need no more than a few MiB of messages.
    async fn settle_some(self: &Arc<Self>, mut requests: &[(Receipt, Action)]) -> Result<Vec<bool>> {
        let subscription = self.subscription();
        let settings = &subscription.settings;
        // A dead letter takes a copy of its message, which cannot be read under the ledger's lock.
        let (mut messages, mut bytes) = (HashMap::new(), 0);
        for (index, (receipt, action)) in requests.iter().enumerate() {
            if bytes >= TAKE_BYTES {
                requests = &requests[..index];
                break;
            }
            if *action == Action::Park
                || (matches!(action, Action::Retry(_)) && settings.max_attempts.is_some())
            {
                let message = self.open_message(receipt.position, true, &subscription).await?;
                bytes += message.as_ref().map_or(0, |message| message.size);
                messages.insert(receipt.position, message);
            }
        }
        let now = Timestamp::now();
        let apply = |ledger: &mut Ledger, (receipt, action): &(Receipt, Action)| {
            let Some(open) = ledger.progress.held(*receipt, now) else { return false };
            let position = receipt.position;
            let last = settings.max_attempts.is_some_and(|most| open.attempts >= most);
            match (*action, messages.get(&position).cloned().flatten()) {
                (Action::Ack, _) => ledger.close(position, Outcome::Delivered),
                (Action::Skip, _) => ledger.close(position, Outcome::Skipped),
                (Action::Extend(by), _) => {
                    ledger.progress.hold(position, Hold::Leased(now + by.unwrap_or(settings.ack_deadline())));
                }
                (Action::Retry(wait), _) if !last => {
                    ledger.progress.hold(position, Hold::Waiting(now + wait))
                }
                (Action::Retry(_), Some(message)) => ledger.bury_exhausted(message),
                (Action::Park, Some(message)) => {
                    ledger.bury(message, "parked", "A consumer parked it.".into())
                }
                (Action::Retry(_) | Action::Park, None) => ledger.close(position, Outcome::Lost),
            }
            true
        };
        self.durably(|ledger| requests.iter().map(|request| apply(ledger, request)).collect()).await
    }

    pub(super) fn check_published(&self, position: u64) -> Result<()> {
        if position >= self.feed.head() {
            return Err(Error::invalid(format!("No message has the position {position} yet.")));
        }
        Ok(())
    }

    pub(super) fn ack_soon(self: &Arc<Self>, ledger: &mut Ledger, position: u64) {
        self.ack_through(ledger, position);
        ledger.unsaved_ack = ledger.unsaved_ack.max(Some(position));
        self.save_soon(ledger);
    }

    fn ack_through(&self, ledger: &mut Ledger, position: u64) -> u64 {
        ledger.skip_unwanted();
        let (first, mut count) = (self.feed.bounds().first, 0);
        for settled in ledger.progress.settle_before(position + 1) {
            count += settled.end - settled.start;
            let kept = first.clamp(settled.start, settled.end);
            ledger.journal.settle(Outcome::Lost, settled.start..kept);
            ledger.journal.settle(Outcome::Acknowledged, kept..settled.end);
        }
        // Else it would not learn that what follows is not for it, and would count that as lost.
        self.watch(ledger, true);
        count
    }

    /// Buries the messages whose last lease has run out, which otherwise waits for the next pull.
    /// Then saves, so that the history can be read.
    pub(crate) async fn tidy(self: &Arc<Self>) -> Result<()> {
        let subscription = self.subscription();
        if !subscription.transport.is_push() {
            self.see_saved().await?;
        }
        if let Some(most) = subscription.settings.max_attempts {
            let due = self.ledger.lock().progress.due(Timestamp::now(), usize::MAX, false);
            for position in due {
                let planned = self.ledger.lock().progress.get(position).filter(|open| open.attempts >= most);
                let Some(planned) = planned else { continue };
                let message = self.open_message(position, planned.replayed, &subscription).await?;
                let mut ledger = self.ledger.lock();
                match message {
                    _ if ledger.progress.get(position) != Some(planned) || ledger.journal.is_full() => {}
                    Some(message) => ledger.bury_exhausted(message),
                    None => ledger.close(position, Outcome::Lost),
                }
            }
        }
        let saved = {
            let mut ledger = self.ledger.lock();
            (ledger.saving || !ledger.journal.is_empty()).then(|| self.save_now(&mut ledger))
        };
        if let Some(saved) = saved {
            saved.await?;
        }
        Ok(())
    }
}
