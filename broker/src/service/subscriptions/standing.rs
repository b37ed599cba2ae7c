//! Stopping a subscription whose row does not yet reflect an opt-out or a deleted key.

use crate::catalog::{Change, Standing};
use crate::model::{Result, State, Subscription, SubscriptionId};
use crate::service::Broker;

impl Broker {
    /// For the worker pool, just before a send that is worth a query: asks the database whether the
    /// subscription still has consent and access. If not, it is no longer active when this returns.
    pub async fn recheck(&self, subscription: &Subscription) -> Result<()> {
        if Standing::of(&self.0.store.read, subscription).await?.enforce(&mut subscription.clone()) {
            self.0.loader.apply_changes(vec![Change::Subscription(subscription.id)]).await?;
        }
        Ok(())
    }

    pub(crate) async fn record_lapses(&self, ids: &[SubscriptionId]) -> Result<()> {
        let mut transaction = self.begin_change().await?;
        // Reload them in any case, since the reason that stopped one in memory may no longer apply.
        ids.iter().for_each(|&id| transaction.changed(Change::Subscription(id)));
        let mut stopped = Vec::new();
        for mut subscription in transaction.find_all(ids).await? {
            if Standing::of(transaction.db(), &subscription).await?.enforce(&mut subscription) {
                stopped.push(subscription);
            }
        }
        let cancelled: Vec<_> =
            stopped.iter().filter(|it| it.state() == State::Cancelled).map(|it| it.id).collect();
        transaction.drop_notices_of(&cancelled).await?;
        transaction.save_all(&mut stopped).await?;
        transaction.commit().await
    }
}
