//! Deletes subscriptions that have long been pending or cancelled.
//!
//! It is an ordinary delete, so opt-outs and unsubscribe links outlive it.

use std::time::Duration;

use belfry_entity::{attempt, notice};
use sea_orm::{ColumnTrait, ConnectionTrait, EntityTrait, QueryFilter, QueryOrder, QuerySelect};

use super::{log_and_pause, spawn};
use crate::model::{Result, State, Subscription, SubscriptionId, Timestamp};
use crate::service::Broker;
use crate::store::UnchangedList;

const SHORTEST_INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_INTERVAL: Duration = Duration::from_mins(5);
/// Each takes two statements of the transaction.
const AT_ONCE: usize = 50;

#[derive(Clone, Copy)]
struct Retention {
    pending: Option<Duration>,
    cancelled: Option<Duration>,
}

impl Retention {
    /// The time since which a subscription must have been inactive to be deleted. None if it is to be kept,
    /// or has changed since then. One that is pending for a new endpoint is kept, because it has a position
    /// and waiting messages.
    fn cutoff(self, subscription: &Subscription, now: Timestamp) -> Option<Timestamp> {
        let kept_for = match subscription.state() {
            State::Pending if !subscription.has_position() => self.pending,
            State::Cancelled => self.cancelled,
            _ => None,
        };
        Some(now - kept_for?).filter(|cutoff| subscription.updated_at < *cutoff)
    }
}

impl Broker {
    /// From here on, deletes a subscription that has been `pending` or `cancelled` for this long, without
    /// being changed or asked to confirm. None keeps the subscriptions in that state forever.
    pub fn purge_unconfirmed(&self, pending: Option<Duration>, cancelled: Option<Duration>) {
        let Some(shortest) = pending.into_iter().chain(cancelled).min() else { return };
        let (broker, retention) = (self.clone(), Retention { pending, cancelled });
        spawn(self, async move {
            loop {
                log_and_pause("purging unconfirmed subscriptions", purge(&broker, retention).await).await;
                tokio::time::sleep((shortest / 10).clamp(SHORTEST_INTERVAL, LONGEST_INTERVAL)).await;
            }
        });
    }
}

async fn purge(broker: &Broker, retention: Retention) -> Result<()> {
    if !broker.may_delete_by_time() {
        return Ok(());
    }
    let (now, mut count) = (Timestamp::now(), 0);
    for (state, kept_for) in [(State::Pending, retention.pending), (State::Cancelled, retention.cancelled)] {
        let Some(kept_for) = kept_for else { continue };
        let mut list = UnchangedList::new(state, now - kept_for);
        while let Some(mut found) = list.next(&broker.0.store.read, AT_ONCE).await? {
            found.retain(|(_, topic)| broker.0.catalog.topic_by_id(*topic).is_some());
            let ids: Vec<_> = found.into_iter().map(|(id, _)| id).collect();
            // First without a transaction, since those that are kept come up in every round.
            let stored = broker.read_subscriptions(&ids).await?;
            let ids = due_among(&broker.0.store.read, stored, retention, now).await?;
            if ids.is_empty() {
                continue;
            }
            let mut transaction = broker.begin_change().await?;
            let ids = due_among(transaction.db(), transaction.find_all(&ids).await?, retention, now).await?;
            transaction.delete_all(&ids).await?;
            transaction.commit().await?;
            count += ids.len();
        }
    }
    if count > 0 {
        tracing::info!(count, "deleted subscriptions that had long been pending or cancelled");
    }
    Ok(())
}

async fn due_among(
    db: &impl ConnectionTrait,
    all: Vec<Subscription>,
    retention: Retention,
    now: Timestamp,
) -> Result<Vec<SubscriptionId>> {
    let mut due = Vec::new();
    for subscription in all {
        if let Some(cutoff) = retention.cutoff(&subscription, now)
            && last_asked(db, subscription.id).await? < Some(cutoff)
        {
            due.push(subscription.id);
        }
    }
    Ok(due)
}

/// When a request to confirm was last queued or tried, which may be long after the row was changed.
async fn last_asked(db: &impl ConnectionTrait, id: SubscriptionId) -> Result<Option<Timestamp>> {
    let queued = notice::Entity::find().select_only().column(notice::Column::CreatedAt);
    let queued: Vec<i64> =
        queued.filter(notice::Column::SubscriptionId.eq(id.hex())).into_tuple().all(db).await?;
    let tried = attempt::Entity::find().select_only().column(attempt::Column::CreatedAt);
    let tried = tried.filter(attempt::Column::SubscriptionId.eq(id.hex())).order_by_desc(attempt::Column::Id);
    let tried: Option<i64> = tried.into_tuple().one(db).await?;
    Ok(queued.into_iter().chain(tried).max().map(Timestamp::from_micros))
}
