//! Filling a batch, for a subscription that is sent several messages at a time.

use std::time::Duration;

use belfry_broker::{Subscription, Taken, Timestamp};

use super::Worker;

/// A batch goes out once it holds this much data.
const BATCH_BYTES: usize = 8 << 20;
/// About what a worker and its cursor take. A batch keeps them in memory, so it is charged for them.
const WORKER_BYTES: usize = 8 << 10;

impl Worker {
    /// How many more messages the batch takes, if the subscription has batches. A batch that exceeds the
    /// memory budget goes out as it is.
    pub(super) fn batch_room(&mut self, subscription: &Subscription) -> Option<usize> {
        let bytes: usize = self.batch.iter().map(|taken| taken.message.size()).sum();
        self.filling = None;
        if (1..BATCH_BYTES).contains(&bytes) {
            self.filling =
                self.shared.filling.clone().try_acquire_many_owned((bytes + WORKER_BYTES) as u32).ok();
        }
        match subscription.batching() {
            Some(batching) if bytes == 0 || self.filling.is_some() => {
                Some(batching.size.saturating_sub(self.batch.len()))
            }
            None if self.batch.is_empty() => None,
            _ => Some(0),
        }
    }

    pub(super) fn batch_due(&self, subscription: &Subscription, room: Option<usize>) -> Option<Timestamp> {
        let wait = subscription.batching().filter(|_| room != Some(0)).map(|batching| batching.wait);
        // No message waits for its batch to fill until its TTL or its retention has run out.
        let topic = wait.and_then(|_| self.shared.outbound.context.broker.topic_of(subscription));
        let kept = [topic.and_then(|topic| topic.settings.retention), subscription.settings.retention];
        let wait = wait.map(|wait| kept.into_iter().flatten().fold(wait, |wait, kept| wait.min(kept / 2)));
        // After a step back of the clock, publish times are ahead of it, and say nothing of the wait.
        let ahead = Timestamp::now() + Duration::from_secs(1);
        let due = |Taken { message, .. }: &Taken| match wait.filter(|_| message.published_at <= ahead) {
            Some(wait) => message.published_at + message.content.ttl.map_or(wait, |ttl| wait.min(ttl / 2)),
            None => Timestamp::EPOCH,
        };
        self.batch.iter().map(due).min()
    }

    /// The next send. More than that is held only if batches have just been made smaller.
    pub(super) fn cut_batch(&mut self) -> Vec<Taken> {
        let batching = self.route.as_ref().and_then(|route| route.subscription().batching());
        let size = batching.map_or(1, |batching| batching.size).min(self.batch.len());
        self.batch.drain(..size).collect()
    }
}
