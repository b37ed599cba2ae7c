//! The operations of competing consumers: pulling messages, and settling them.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::cursor::{Action, Cursor, Leased};
use crate::model::{
    Caller, Code, DAY, Error, Message, MessageId, Receipt, Result, State, Subscription, SubscriptionId,
    Timestamp,
};
use crate::service::Broker;
use crate::service::access::Need;

const MAX_PULL: usize = 1000;

impl Broker {
    /// The cursor of a subscription whose consumer fetches its messages, and may wait for up to `wait`.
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
            // Renewed with a margin, so that steady use seldom writes.
            let renew = self.modify(id, |subscription, now| {
                subscription.lifecycle.require_unexpired(now)?;
                subscription.lifecycle.renew(Some(wait + idle + idle / 4), now);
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
            let seen = cursor.wake_count();
            if cursor.is_removed() {
                let deleted = self.0.catalog.was_deleted(&cursor.feed, Some(&cursor));
                return if deleted {
                    Err(Subscription::not_found())
                } else {
                    Ok((cursor.subscription(), Vec::new()))
                };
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
                () = cursor.woken_since(seen) => {}
                () = tokio::time::sleep_until(due.map_or(deadline, |due| due.min(deadline))) => {}
                () = self.draining() => return Ok((cursor.subscription(), Vec::new())),
            }
        }
    }

    /// Returns for each receipt whether its lease still held. The others change nothing.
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
        wanted: impl FnMut(&Message) -> bool,
    ) -> Result<Vec<Leased>> {
        self.consumable(caller, id, Duration::ZERO).await?.leases(most, wanted).await
    }

    /// Settles everything up to `position`, leased or not. It never moves progress back. Returns how
    /// many positions that settled, which may include some that the filter leaves out.
    pub async fn ack_through(&self, caller: &Caller, id: SubscriptionId, position: u64) -> Result<u64> {
        let cursor = self.consumable(caller, id, Duration::ZERO).await?;
        if position >= cursor.feed.head() {
            self.see_latest(&cursor.feed).await?;
        }
        cursor.check_published(position)?;
        cursor.ack_durably(position).await
    }

    /// As [`Self::ack_through`], up to the message `last`. It settles nothing if a restore has removed that
    /// message, since its position may hold a message that the consumer has not seen.
    pub async fn ack_through_message(
        &self,
        caller: &Caller,
        id: SubscriptionId,
        last: MessageId,
    ) -> Result<u64> {
        let cursor = self.consumable(caller, id, Duration::ZERO).await?;
        let Some(position) = last.position_in(cursor.feed.topic) else { return Ok(0) };
        if position >= cursor.feed.head() {
            self.see_latest(&cursor.feed).await?;
        }
        if cursor.feed.has_had(last).await? { cursor.ack_durably(position).await } else { Ok(0) }
    }
}
