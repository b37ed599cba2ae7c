//! Follows PostgreSQL's primary through outages and fail-overs.

use crate::service::Broker;
use crate::store::Watcher;

pub(super) async fn follow_primary(broker: Broker, mut watcher: Watcher) {
    loop {
        let interruption = watcher.next_interruption().await;
        if interruption.is_new_history
            && let Some(cluster) = &broker.0.cluster
        {
            // Positions may be used again, so a cursor or a cached message from before would hide new ones.
            tracing::warn!("the database has failed over or been restored; reading everything again");
            broker.0.loader.forget_topics().await;
            cluster.changes.notified.notify_one();
        }
        interruption.resume();
    }
}
