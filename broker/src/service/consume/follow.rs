//! Starting a follower, and peeking at what comes next.

use std::sync::Arc;
use std::time::Duration;

use super::{Closed, Event, Follower};
use crate::cursor::{Cursor, FollowStart};
use crate::model::{
    Caller, Message, Result, Role, Selector, Subscription, SubscriptionId, Timestamp, TopicName,
};
use crate::service::Broker;

/// The messages after a subscription's last acknowledgement.
pub struct Peeked {
    pub subscription: Arc<Subscription>,
    pub messages: Vec<Arc<Message>>,
    pub more: bool,
}

impl Broker {
    /// Follows a subscription from after its last acknowledgement, or from `from`.
    pub async fn follow(&self, caller: &Caller, id: SubscriptionId, from: Option<u64>) -> Result<Follower> {
        self.follower_of(caller, self.consumable(caller, id, Duration::ZERO).await?, from).await
    }

    /// Follows a subscription from the first message that was published at `time` or later.
    pub async fn follow_since(
        &self,
        caller: &Caller,
        id: SubscriptionId,
        time: Timestamp,
    ) -> Result<Follower> {
        let cursor = self.consumable(caller, id, Duration::ZERO).await?;
        self.see_latest(&cursor.feed).await?;
        let cutoff = cursor.feed.cutoff_for(&cursor.subscription(), Timestamp::now());
        let from = cursor.feed.position_at(time.max(cutoff)).await?;
        self.follower_of(caller, cursor, Some(from)).await
    }

    async fn follower_of(&self, caller: &Caller, cursor: Arc<Cursor>, from: Option<u64>) -> Result<Follower> {
        Box::pin(cursor.see_saved()).await?;
        self.see_latest(&cursor.feed).await?;
        let subscription = cursor.subscription();
        let FollowStart { selector, unsettled, seeks } = cursor.follow_start();
        // A token reads nothing from before the start, unless the owner has sought back there.
        let earliest = match caller.key() {
            Some(_) => 0,
            None => subscription.start_position().unwrap_or(unsettled).min(unsettled),
        };
        let position = from.map_or(unsettled, |from| from.max(earliest));
        let mut follower =
            Follower::new(self, caller, cursor.feed.clone(), Some(subscription.id), selector, position);
        follower.attach(cursor, seeks, subscription.lifecycle.tested_at);
        Ok(follower)
    }

    /// Follows a topic from now, or from `from`. Takes an admin key, whose filter applies.
    pub async fn follow_topic(
        &self,
        caller: &Caller,
        topic: &TopicName,
        from: Option<u64>,
    ) -> Result<Follower> {
        let selector = Arc::new(Selector::of(&[&caller.require(Role::Admin)?.rights.filter]));
        let feed = self.topic(caller, topic).await?.feed.clone();
        self.see_latest(&feed).await?;
        let position = from.unwrap_or_else(|| feed.head());
        Ok(Follower::new(self, caller, feed, None, selector, position))
    }

    /// Up to `most` messages after the last acknowledgement, waiting up to `wait` for the first.
    /// It leases nothing and moves nothing.
    pub async fn peek(
        &self,
        caller: &Caller,
        id: SubscriptionId,
        most: usize,
        wait: Duration,
    ) -> Result<Peeked> {
        let cursor = self.consumable(caller, id, wait).await?;
        let mut follower = self.follower_of(caller, cursor.clone(), None).await?;
        let mut timeout = std::pin::pin!(tokio::time::sleep(wait));
        let (mut messages, mut bytes) = (Vec::new(), 0);
        let most = most.clamp(1, 1000);
        // One more than is asked for shows whether there are more.
        while messages.len() <= most && (bytes < 8 << 20 || messages.len() < 2) {
            let seen = follower.wakeup.wake_count();
            match follower.poll(most + 1 - messages.len()).await? {
                Some(Event::Messages(found)) => {
                    bytes += found.iter().map(|message| message.size).sum::<usize>();
                    messages.extend(found);
                }
                Some(Event::Closed(Closed::Draining)) => break,
                Some(Event::Closed(closed)) => return Err(closed.into()),
                Some(_) => {}
                None if !messages.is_empty() => {
                    return Ok(Peeked { subscription: cursor.subscription(), messages, more: false });
                }
                None => tokio::select! {
                    () = follower.wakeup.woken_since(seen) => {}
                    () = &mut timeout => break,
                },
            }
        }
        let more = messages.len() > 1 && messages.pop().is_some();
        Ok(Peeked { subscription: cursor.subscription(), messages, more })
    }
}
