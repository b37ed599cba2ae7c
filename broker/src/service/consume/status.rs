//! The backlog of one subscription and of all, and what they have lost.

use crate::cursor::Status;
use crate::model::{LossCause, Result, Subscription};
use crate::service::Broker;

impl Broker {
    /// The progress of a subscription that the caller has been given.
    pub async fn status(&self, subscription: &Subscription) -> Result<Status> {
        match self.0.catalog.cursor(subscription.id) {
            Some(cursor) => cursor.status().await,
            None => Ok(Status::default()),
        }
    }

    /// How many messages this node has found lost to a subscription since it started, by cause.
    pub fn lost_messages(&self) -> Vec<(&'static str, u64)> {
        LossCause::ALL.iter().map(|cause| (cause.as_str(), self.0.saver.lost(*cause))).collect()
    }

    /// How many topics have a log on JetStream that this node cannot use.
    pub fn unavailable_logs(&self) -> usize {
        self.0.catalog.all_topics().iter().filter(|topic| topic.feed.is_failing()).count()
    }

    /// The backlog of all active subscriptions, as far as it is known without reading a log.
    pub fn total_backlog(&self) -> u64 {
        self.0
            .catalog
            .cursors()
            .iter()
            .filter(|cursor| cursor.active().is_some())
            .map(|cursor| cursor.known_backlog())
            .sum()
    }
}
