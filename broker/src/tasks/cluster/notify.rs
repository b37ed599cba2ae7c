//! Waking the other nodes by `LISTEN` and `NOTIFY`. Nothing depends on it but latency.
//!
//! `NOTIFY` takes a global lock at commit, so notifications are gathered and sent outside all transactions.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::TryFutureExt;
use sea_orm::sqlx::postgres::{PgListener, PgPoolOptions};
use sea_orm::sqlx::{self, Executor};
use sea_orm::{ConnectionTrait, DbErr, RuntimeErr};

use crate::log::Bounds;
use crate::model::{Error, Result, TopicId};
use crate::service::{Broker, Cluster, sql};
use crate::store::within;
use crate::sync::PeerMessage;
use crate::tasks::log_and_pause;

const CHANNEL: &str = "belfry";
const PAUSE_BETWEEN: Duration = Duration::from_millis(1);
/// A listener that has heard nothing for this long asks whether its server is still there, and
/// waits as long for the answer.
const PING_AFTER: Duration = Duration::from_secs(3);
impl Cluster {
    async fn broadcast(&self, message: PeerMessage) -> Result<()> {
        let payload = serde_json::to_string(&PeerMessage { from: self.id.clone(), ..message })?;
        self.pool.execute_raw(sql("SELECT pg_notify($1, $2)", [CHANNEL.into(), payload.into()])).await?;
        Ok(())
    }

    pub(super) async fn broadcast_membership(&self) -> Result<()> {
        self.broadcast(PeerMessage { members: true, ..PeerMessage::default() }).await
    }
}

pub(super) async fn send_queued(broker: Broker, cluster: Arc<Cluster>) {
    loop {
        broker.0.peers.pending.notified().await;
        log_and_pause("waking other nodes", cluster.broadcast(broker.0.peers.next_message()).await).await;
        tokio::time::sleep(PAUSE_BETWEEN).await;
    }
}

pub(super) async fn listen(broker: Broker, cluster: Arc<Cluster>) {
    loop {
        let ended = cluster.pool.epoch().map(|epoch| epoch.ended.clone()).unwrap_or_default();
        let outcome = ended.run_until_cancelled(receive(&broker, &cluster)).await;
        let moved = || Err(Error::unavailable("The connection to the primary was lost."));
        log_and_pause("listening to other nodes", outcome.unwrap_or_else(moved)).await;
    }
}

fn lost(cause: sqlx::Error) -> DbErr {
    DbErr::Conn(RuntimeErr::SqlxError(cause.into()))
}

/// Returns when the connection is lost.
async fn receive(broker: &Broker, cluster: &Cluster) -> Result<()> {
    // A pool of its own, since a listener that is dropped keeps its slot in the pool while its connection is
    // silent.
    let options = cluster.pool.connection.get_postgres_connection_pool().connect_options();
    let pool = PgPoolOptions::new().max_connections(1).connect_lazy_with((*options).clone());
    let mut listener = PgListener::connect_with(&pool).await.map_err(lost)?;
    listener.eager_reconnect(false);
    within(PING_AFTER, listener.listen(CHANNEL).map_err(lost)).await?;
    // Long polls may have missed something while nobody listened.
    broker.0.catalog.all_loaded().iter().for_each(|cursor| cursor.wake_consumers());
    loop {
        let Ok(received) = tokio::time::timeout(PING_AFTER, listener.try_recv()).await else {
            within(PING_AFTER, listener.execute("SELECT 1").map_err(lost)).await?;
            continue;
        };
        let Some(notification) = received.map_err(lost)? else { return Ok(()) };
        let Ok(message) = serde_json::from_str::<PeerMessage>(notification.payload()) else { continue };
        if message.from == cluster.id {
            continue;
        }
        broker.0.peers.has_peers.store(true, SeqCst);
        if message.catalog {
            cluster.changes.notified.notify_one();
        }
        if message.members {
            cluster.membership_changed.notify_one();
        }
        for (topic, head) in message.heads {
            if let Some(topic) = broker.0.catalog.topic_by_id(TopicId(topic)) {
                topic.feed.observe(Bounds { first: 0, head });
            }
        }
        for cursor in message.consumers.into_iter().filter_map(|id| broker.0.catalog.loaded(id)) {
            cursor.wake_consumers();
        }
    }
}
