//! Reading a log in order without leases, as sockets, event streams and simple polls do.
//!
//! A follower has a position of its own and reads when its consumer is ready, so a slow one holds
//! nothing up and takes no memory.

use std::sync::Arc;

use crate::cursor::{Cursor, Missed};
use crate::log::{Feed, LogSlice, PAGE_MESSAGES, Watch};
use crate::model::{
    Caller, Code, Error, LossCause, Message, Result, Selector, State, Subscription, SubscriptionId, Timestamp,
};
use crate::service::Broker;
use crate::sync::{FollowerKey, Wakeup};

pub enum Event {
    /// In position order, and never empty.
    Messages(Vec<Arc<Message>>),
    /// Retention has removed `from..=to`, or the storage has lost or damaged them.
    Gap { from: u64, to: u64 },
    /// A reminder: the subscription expires at this time.
    Expiring(Timestamp),
    /// The owner asked for a test message at this time.
    Test(Timestamp),
    /// Nothing follows.
    Closed(Closed),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Closed {
    Expired,
    /// The subscription or the topic was deleted.
    Deleted,
    Suspended,
    /// The key has been deleted, or the token replaced.
    Revoked,
    /// The server is stopping, or cannot serve this follower for now. Connect again.
    Draining,
}

impl From<Closed> for Error {
    fn from(closed: Closed) -> Self {
        match closed {
            Closed::Expired => Code::Expired.because("The subscription has expired."),
            Closed::Deleted => {
                Code::SubscriptionNotFound.because("The subscription or its topic was deleted.")
            }
            Closed::Suspended => Code::WrongState.because("The subscription is suspended."),
            Closed::Revoked => Code::Unauthenticated.because("The key or token is no longer valid."),
            Closed::Draining => Self::stopping(),
        }
    }
}

pub struct Follower {
    broker: Broker,
    caller: Caller,
    feed: Arc<Feed>,
    /// None when it follows the topic itself.
    cursor: Option<Arc<Cursor>>,
    selector: Arc<Selector>,
    position: u64,
    pub(super) wakeup: Arc<Wakeup>,
    /// The last wake-up count that it has handled.
    seen: u64,
    key: FollowerKey,
    watch: Option<Watch>,
    seeks: u64,
    /// Whether a seek has moved it since it connected.
    sought: bool,
    /// Whether its consumer has said that it lacks every message from the starting position on, even
    /// acknowledged ones.
    recovering: bool,
    /// False from [`Self::put_back`] until it has caught up: it loads no more than it is asked for.
    reads_ahead: bool,
    reminded_of: Option<Timestamp>,
    tested_at: Option<Timestamp>,
}

impl Follower {
    pub(super) fn new(
        broker: &Broker,
        caller: &Caller,
        feed: Arc<Feed>,
        subscription: Option<SubscriptionId>,
        selector: Arc<Selector>,
        position: u64,
    ) -> Self {
        let (key, wakeup) = broker.0.followers.add(subscription);
        Self {
            broker: broker.clone(),
            caller: caller.clone(),
            feed,
            cursor: None,
            selector,
            position,
            wakeup,
            seen: 0,
            key,
            watch: None,
            seeks: 0,
            sought: false,
            recovering: false,
            reads_ahead: true,
            reminded_of: None,
            tested_at: None,
        }
    }

    /// Ties it to a subscription, whose seeks and tests so far it will not report.
    pub(super) fn attach(&mut self, cursor: Arc<Cursor>, seeks: u64, tested_at: Option<Timestamp>) {
        (self.cursor, self.seeks, self.tested_at) = (Some(cursor), seeks, tested_at);
    }

    /// The subscription as it is now, unless this follows a topic.
    pub fn subscription(&self) -> Option<Arc<Subscription>> {
        self.cursor.as_ref().map(|cursor| cursor.subscription())
    }

    /// Waits for what comes next, with up to `most` messages. Safe to cancel.
    pub async fn next(&mut self, most: usize) -> Result<Event> {
        loop {
            if let Some(event) = self.try_next(most).await? {
                return Ok(event);
            }
            self.changed().await;
        }
    }

    /// The messages that are there now, up to `most`. Other events are skipped.
    pub async fn waiting(&mut self, most: usize) -> Result<Vec<Arc<Message>>> {
        loop {
            match self.poll(most).await? {
                Some(Event::Messages(messages)) => return Ok(messages),
                Some(Event::Closed(_)) | None => return Ok(Vec::new()),
                Some(_) => {}
            }
        }
    }

    /// Moves on so that only the newest `most` messages of the backlog are still to come. The older
    /// ones are recorded as lost, even if an earlier connection was sent them.
    pub async fn keep_newest(&mut self, most: usize) -> Result<()> {
        self.recovering = true;
        let (from, head) = (self.position, self.feed.head());
        let (mut newest, mut dropped) = (std::collections::VecDeque::new(), None);
        while self.position < head {
            let messages = self.waiting(PAGE_MESSAGES).await?;
            if messages.is_empty() {
                break;
            }
            newest
                .extend(messages.iter().map(|message| message.position).filter(|position| *position < head));
            dropped = newest.drain(..newest.len().saturating_sub(most)).next_back().or(dropped);
        }
        (self.position, self.watch) = (dropped.map_or(from, |last| last + 1), None);
        if self.position > from {
            self.save_missed(&[(LossCause::Recovery, from..self.position)]).await?;
        }
        Ok(())
    }

    /// Records as lost whatever is unsettled before its position: its consumer never got that.
    pub fn give_up_earlier(&self) {
        if let Some(cursor) = &self.cursor {
            cursor.record_missed(
                (LossCause::Recovery, 0..self.position.min(self.feed.head())),
                self.recovering,
            );
        }
    }

    /// Makes `message`, which the latest event had, come next. It is for a consumer that has no room to
    /// hold what it cannot send yet.
    pub fn put_back(&mut self, message: &Message) {
        (self.position, self.watch, self.reads_ahead) = (self.position.min(message.position), None, false);
    }

    /// Where it reads next.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// What comes next, if there is anything now. With [`Self::changed`] it is [`Self::next`] in two
    /// halves, for a consumer that is often interrupted and would otherwise abandon queries.
    pub async fn try_next(&mut self, most: usize) -> Result<Option<Event>> {
        self.seen = self.wakeup.wake_count();
        self.poll(most).await
    }

    /// Waits until there may be something new, or the follower may have ended. Safe to cancel.
    pub async fn changed(&mut self) {
        self.wakeup.woken_since(self.seen).await;
        self.seen = self.wakeup.wake_count();
    }

    /// Why nothing more will come, if that is so.
    pub fn ended(&self) -> Option<Closed> {
        self.closed().or(self.broker.0.draining.is_cancelled().then_some(Closed::Draining))
    }

    /// Settles everything up to `position`. It is saved within a fraction of a second.
    pub fn ack(&self, position: u64) -> Result<()> {
        let cursor = self.cursor.as_ref().ok_or_else(|| Error::invalid("Only a subscription takes acks."))?;
        cursor.check_published(position)?;
        if let Some(closed) = self.closed() {
            return Err(closed.into());
        }
        // An ack that was on its way during a seek must not undo the seek.
        if !self.sought || position < self.position {
            cursor.ack_unless_sought(position, self.seeks);
        }
        Ok(())
    }

    /// Why the cursor or feed left the catalog. The client should reconnect, unless it was really deleted.
    fn taken_out(&self) -> Closed {
        let deleted = self.broker.0.catalog.was_deleted(&self.feed, self.cursor.as_deref());
        if deleted { Closed::Deleted } else { Closed::Draining }
    }

    fn closed(&self) -> Option<Closed> {
        let state = self.cursor.as_ref().map(|cursor| (cursor.is_removed(), cursor.subscription_state()));
        Some(match state {
            Some((true, _)) => self.taken_out(),
            None if !self.broker.0.catalog.has_feed(&self.feed) => self.taken_out(),
            Some((_, State::Expired)) => Closed::Expired,
            _ if !self.broker.still_admits(&self.caller) => Closed::Revoked,
            Some((_, State::Active | State::Paused)) | None => return None,
            Some(_) => Closed::Suspended,
        })
    }

    /// What comes next, if there is anything now. If not, `wakeup` is woken when there may be.
    pub(super) async fn poll(&mut self, most: usize) -> Result<Option<Event>> {
        let mut page = most.min(PAGE_MESSAGES);
        loop {
            if let Some(closed) = self.ended() {
                return Ok(Some(Event::Closed(closed)));
            }
            if !self.broker.0.shard_leases.is_fresh() {
                return Ok(None);
            }
            let now = Timestamp::now();
            let mut cutoff = self.feed.cutoff(now);
            if let Some(subscription) = self.subscription() {
                if let Some(event) = self.keep_up_with(&subscription) {
                    return Ok(Some(event));
                }
                if subscription.state() == State::Paused {
                    return Ok(None);
                }
                cutoff = self.feed.cutoff_for(&subscription, now);
            }
            self.position = self.watch.as_ref().map_or(self.position, |watch| watch.skip(self.position));
            if self.position >= self.feed.head() {
                self.reads_ahead = true;
                if !self.watch.as_ref().is_some_and(|watch| watch.covers(self.position)) {
                    self.watch = Some(self.feed.watch(self.position, &self.selector, &self.wakeup, false));
                }
                return Ok(None);
            }
            let load = if self.reads_ahead { PAGE_MESSAGES } else { page };
            let slice = self.feed.read_paged(self.position, page, load, cutoff).await?;
            self.save_unsendable(&slice, now).await?;
            if let Some(event) = self.advance(slice, most, now) {
                return Ok(Some(event));
            }
            page = (page * 4).min(PAGE_MESSAGES);
            tokio::task::consume_budget().await;
        }
    }

    /// Applies a seek or a new filter, and returns any new test or reminder of the subscription.
    fn keep_up_with(&mut self, subscription: &Subscription) -> Option<Event> {
        let changes = self.cursor.as_ref()?.changes_since(self.seeks, &self.selector);
        if let Some((seeks, position)) = changes.seek {
            (self.seeks, self.position, self.watch, self.sought) = (seeks, position, None, true);
        }
        if let Some(selector) = changes.selector {
            self.position = self.watch.take().map_or(self.position, |watch| watch.skip(self.position));
            self.selector = selector;
        }
        let lifecycle = &subscription.lifecycle;
        if lifecycle.tested_at != self.tested_at {
            self.tested_at = lifecycle.tested_at;
            return lifecycle.tested_at.map(Event::Test);
        }
        if lifecycle.reminded && lifecycle.reminded_at != self.reminded_of {
            self.reminded_of = lifecycle.reminded_at;
            return lifecycle.expires_at.map(Event::Expiring);
        }
        None
    }

    fn advance(&mut self, slice: LogSlice, most: usize, now: Timestamp) -> Option<Event> {
        if slice.start > self.position {
            let from = std::mem::replace(&mut self.position, slice.start);
            return Some(Event::Gap { from, to: slice.start - 1 });
        }
        let mut wanted = Vec::with_capacity(most.min(slice.messages.len()));
        for message in slice.messages {
            if wanted.len() == most {
                break;
            }
            self.position += 1;
            if self.selector.matches(&message.content) && !message.is_expired(now) {
                wanted.push(message);
            }
        }
        (!wanted.is_empty()).then_some(Event::Messages(wanted))
    }

    /// Records the messages that the slice lacks or whose TTL has run out, so that a later cumulative ack
    /// does not count them as delivered.
    async fn save_unsendable(&self, slice: &LogSlice, now: Timestamp) -> Result<()> {
        let gap = (slice.start > self.position).then_some((slice.cause, self.position..slice.start));
        let expired =
            slice.messages.iter().filter(|m| m.is_expired(now) && self.selector.matches(&m.content));
        let missed: Vec<_> =
            gap.into_iter().chain(expired.map(|m| (LossCause::Ttl, m.position..m.position + 1))).collect();
        self.save_missed(&missed).await
    }

    /// Misses must be on disk before a later message is sent, because its ack may arrive after a crash.
    async fn save_missed(&self, missed: &[Missed]) -> Result<()> {
        let Some(cursor) = &self.cursor else { return Ok(()) };
        cursor.save_missed(missed, self.recovering).await
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.broker.0.followers.remove(self.key);
    }
}
