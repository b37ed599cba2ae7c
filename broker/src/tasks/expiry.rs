//! Sends reminders to subscriptions that are about to expire, expires them, and finally removes them.
//!
//! Expiry itself does not wait for this: it is checked at the moment of sending.

use std::time::Duration;

use super::log_and_pause;
use crate::catalog::Change;
use crate::model::{Code, Milestone, NoticeKind, Result, Timestamp};
use crate::service::Broker;

const TICK: Duration = Duration::from_millis(50);
const AT_ONCE: usize = 100;

pub(super) async fn run(broker: Broker) {
    loop {
        tokio::time::sleep(TICK).await;
        log_and_pause("reading back changes", broker.0.loader.apply_deferred().await).await;
        log_and_pause("expiring subscriptions", pass_milestones(&broker).await).await;
    }
}

async fn pass_milestones(broker: &Broker) -> Result<()> {
    loop {
        let mut due = broker.0.catalog.milestones_due(Timestamp::now().by_every_clock(), AT_ONCE);
        if due.is_empty() || !broker.may_delete_by_time() {
            return Ok(());
        }
        due.sort();
        let mut transaction = broker.begin_change().await?;
        for id in due {
            // Another node may have been first, and then this one only has to catch up.
            transaction.changed(Change::Subscription(id));
            let found = match transaction.find(id).await {
                // Reading it back after the commit sets it aside.
                Err(error) if error.code == Code::Internal => None,
                found => found?,
            };
            let Some(mut subscription) = found else { continue };
            let next = subscription
                .lifecycle
                .next_milestone(subscription.settings.lease, subscription.settings.reminders);
            match next.filter(|(at, _)| *at <= Timestamp::now()) {
                None => continue,
                Some((_, Milestone::Remove)) => {
                    transaction.delete(id).await?;
                    continue;
                }
                Some((_, Milestone::Expire)) => subscription.lifecycle.expire(),
                Some((_, Milestone::Remind)) => {
                    subscription.lifecycle.remind(Timestamp::now());
                    if subscription.transport.is_push() {
                        transaction.queue_notice(id, NoticeKind::Expiring).await?;
                    }
                }
            }
            transaction.save(&mut subscription).await?;
        }
        transaction.commit().await?;
    }
}
