//! The backlog of one subscription and of all, and what they have lost.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::task::coop::consume_budget;

use crate::cursor::{Cursor, Status};
use crate::model::{LossCause, Result, Subscription, SubscriptionId};
use crate::service::Broker;
use crate::store::{ROWS_PER_STATEMENT, SavedProgress, read_progress};

impl Broker {
    /// The progress of a subscription that the caller has been given.
    pub async fn status(&self, subscription: &Subscription) -> Result<Status> {
        match self.cursor(subscription.id).await? {
            Some(cursor) => cursor.status().await,
            None => Ok(Status::default()),
        }
    }

    /// As [`Self::status`] for each, in the same order and without a query for each.
    pub async fn statuses(&self, subscriptions: &[Arc<Subscription>]) -> Result<Vec<Status>> {
        let mut statuses = Vec::with_capacity(subscriptions.len());
        for some in subscriptions.chunks(ROWS_PER_STATEMENT) {
            let ids: Vec<_> = some.iter().map(|subscription| subscription.id).collect();
            let cursors = self.0.loader.cursors(&ids).await?;
            let saved = self.saved_progress(&cursors).await?;
            for (id, cursor) in ids.into_iter().zip(cursors) {
                statuses.push(match cursor {
                    Some(cursor) => cursor.status_given(saved.get(&id)).await?,
                    None => Status::default(),
                });
                consume_budget().await;
            }
        }
        Ok(statuses)
    }

    /// What other nodes have saved. Without other nodes, memory has it all.
    pub(crate) async fn saved_progress(
        &self,
        cursors: &[Option<Arc<Cursor>>],
    ) -> Result<HashMap<SubscriptionId, SavedProgress>> {
        if !self.0.store.is_shared() {
            return Ok(HashMap::new());
        }
        let keys: Vec<_> = cursors.iter().flatten().map(|cursor| cursor.key()).collect();
        read_progress(&self.0.store.read, &keys)
            .await?
            .into_iter()
            .map(|(id, saved)| Ok((id, saved?)))
            .collect()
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
        self.0.catalog.backlogs().iter().map(|backlog| backlog.count).sum()
    }
}
