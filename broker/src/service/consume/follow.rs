//! Starting a follower, and peeking at what comes next.

use std::sync::Arc;
use std::time::Duration;

use super::{Closed, Event, Follower};
use crate::cursor::{Cursor, FollowStart};
use crate::model::{
    Caller, Code, Message, MessageId, Result, Role, Selector, Subscription, SubscriptionId, Timestamp,
    TopicName,
};
use crate::service::Broker;

/// The messages after a subscription's last acknowledgement.
pub struct Peeked {
    pub subscription: Arc<Subscription>,
    pub messages: Vec<Arc<Message>>,
    pub more: bool,
}

impl Broker {
    /// Follows a subscription from after its last acknowledgement, or from `from`. That fails with
    /// [`Code::WrongPosition`] if it is past the end of the topic.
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

    /// Follows a subscription from after the message `last`. Unlike a position, that misses nothing after
    /// a restore.
    pub async fn follow_after(
        &self,
        caller: &Caller,
        id: SubscriptionId,
        last: MessageId,
    ) -> Result<Follower> {
        let cursor = self.consumable(caller, id, Duration::ZERO).await?;
        self.see_latest(&cursor.feed).await?;
        let from = cursor.feed.position_after(last).await?;
        self.follower_of(caller, cursor, Some(from)).await
    }

    /// The position from which to read or follow a topic to get everything after the message `last`, even if
    /// a restore has removed that message. Requires an admin key.
    pub async fn position_after(&self, caller: &Caller, topic: &TopicName, last: MessageId) -> Result<u64> {
        let feed = self.topic(caller, topic).await?.feed.clone();
        self.see_latest(&feed).await?;
        feed.position_after(last).await
    }

    async fn follower_of(&self, caller: &Caller, cursor: Arc<Cursor>, from: Option<u64>) -> Result<Follower> {
        Box::pin(cursor.see_saved()).await?;
        self.see_latest(&cursor.feed).await?;
        let subscription = cursor.subscription();
        let FollowStart { selector, unsettled, seeks } = cursor.follow_start();
        // A subscription may start at a position that is yet to come.
        if let Some(from) = from.filter(|from| *from > unsettled) {
            refuse_past_end(from, cursor.feed.head())?;
        }
        // A token reads nothing from before the start, unless the owner has moved the cursor back there with
        // a seek.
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

    /// Follows a topic from now, or from `from`. Requires an admin key, whose filter applies.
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
        refuse_past_end(position, feed.head())?;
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

/// A position past the end dates from before a restore. Waiting for it would skip the messages until then.
fn refuse_past_end(from: u64, head: u64) -> Result<()> {
    if from <= head {
        return Ok(());
    }
    Err(Code::WrongPosition { head }.because(format!(
        "No message has the position {} yet: the topic's next is {head}. It may have been restored from a \
         backup. Resume after your last message's id, or forget the position.",
        from - 1
    )))
}
