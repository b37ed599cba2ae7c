//! Finding the position at which a subscription starts.

use std::sync::Arc;

use crate::log::Feed;
use crate::model::{Error, LogKind, Result, Start, Subscription, Timestamp, TopicId};
use crate::service::Broker;
use crate::service::transaction::CatalogTransaction;
use crate::store::raise_head;

/// A start by time never resolves to a message that was published before `cutoff`.
pub(super) async fn resolve(start: Start, feed: &Arc<Feed>, cutoff: Timestamp) -> Result<u64> {
    match start {
        Start::Now => Ok(feed.head()),
        Start::Position(position) => Ok(position),
        Start::Earliest => feed.position_at(cutoff).await,
        Start::Time(time) => feed.position_at(time.max(cutoff)).await,
    }
}

impl Broker {
    /// Begins a transaction in which a subscription is expected to start at `start`. A log on JetStream is
    /// asked beforehand, so that a slow NATS holds up no other write.
    pub(super) async fn begin_change_starting(
        &self,
        topic: TopicId,
        start: Option<Start>,
    ) -> Result<CatalogTransaction<'_>> {
        let remote =
            self.0.catalog.topic_by_id(topic).filter(|topic| topic.settings.log == LogKind::JetStream);
        let Some((topic, start)) = remote.zip(start) else { return self.begin_change().await };
        self.see_latest(&topic.feed).await?;
        let position = resolve(start, &topic.feed, topic.feed.cutoff(Timestamp::now())).await?;
        let mut transaction = self.begin_change().await?;
        transaction.found_start = Some((start, position));
        Ok(transaction)
    }
}

impl CatalogTransaction<'_> {
    /// The position to start from, if the subscription is to start now.
    pub(super) async fn take_start_position(&self, subscription: &mut Subscription) -> Result<Option<u64>> {
        let Some(start) = subscription.lifecycle.take_start() else { return Ok(None) };
        let feed = self.topic(subscription.topic_id).await?.feed.clone();
        let position = if feed.is_remote() {
            self.remote_start(start, &feed).await?
        } else {
            self.broker.see_latest(&feed).await?;
            resolve(start, &feed, feed.cutoff_for(subscription, Timestamp::now())).await?
        };
        subscription.lifecycle.start_position = Some(position);
        Ok(Some(position))
    }

    /// Never asks NATS. The earlier lookup can be missing only if the subscription has changed since.
    async fn remote_start(&self, start: Start, feed: &Feed) -> Result<u64> {
        let position = match (self.found_start, start) {
            (Some((expected, position)), _) if expected == start => position,
            (_, Start::Position(position)) => position,
            // At worst this node is a moment behind, and the subscription gets a little more.
            (_, Start::Now) => feed.head(),
            _ => {
                return Err(Error::unavailable(
                    "The subscription was changed at the same moment. Try again.",
                ));
            }
        };
        // Raise the high-water mark too, so that no saved cursor is past it.
        if let Some(head) = feed.unmarked_head() {
            raise_head(&self.inner, feed.topic, head).await?;
        }
        Ok(position)
    }
}
