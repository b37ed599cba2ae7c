//! Giving leased messages back untried.

use std::time::Duration;

use crate::model::{Caller, Receipt, Result, SubscriptionId};
use crate::service::Broker;

impl Broker {
    /// Makes these messages available again at once. Unlike a retry, it uses up no attempt, and so never
    /// makes a dead letter. A receipt whose lease has ended changes nothing.
    pub async fn release(&self, caller: &Caller, id: SubscriptionId, receipts: &[Receipt]) -> Result<()> {
        if receipts.is_empty() {
            return Ok(());
        }
        self.consumable(caller, id, Duration::ZERO).await?.release_leases(receipts).await
    }
}
