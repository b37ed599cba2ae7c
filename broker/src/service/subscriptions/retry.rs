//! Sending waiting retries immediately.

use std::sync::Arc;

use crate::model::{Caller, Result, State, Subscription, SubscriptionId};
use crate::service::Broker;
use crate::service::access::Need;

impl Broker {
    /// Makes every message that waits for a retry due now, and ends the pool's backoff.
    pub async fn retry(&self, caller: &Caller, id: SubscriptionId) -> Result<Arc<Subscription>> {
        let cursor = self.authorize(caller, id, Need::Manage).await?;
        if !cursor.is_pushed() {
            let subscription = cursor.subscription();
            subscription.require_state(&[State::Active])?;
            cursor.end_waits().await?;
            return Ok(subscription);
        }
        // Only the node that sends may change the progress: a save from here would undo what that node
        // has not saved yet. So the request is stored, for whichever node sends now or next.
        self.modify(id, |subscription, now| {
            subscription.require_state(&[State::Active])?;
            subscription.lifecycle.retry_requested_at = Some(now);
            Ok(())
        })
        .await
    }
}
