//! The backlog of one subscription, and of all.

use crate::cursor::Status;
use crate::model::{Result, Subscription};
use crate::service::Broker;

impl Broker {
    /// The progress of a subscription that the caller has been given.
    pub async fn status(&self, subscription: &Subscription) -> Result<Status> {
        match self.0.catalog.cursor(subscription.id) {
            Some(cursor) => cursor.status().await,
            None => Ok(Status::default()),
        }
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
