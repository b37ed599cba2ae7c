//! Waking the other nodes by `LISTEN` and `NOTIFY`. Nothing depends on it but latency.
//!
//! `NOTIFY` takes a global lock at commit, so news is gathered and sent outside all transactions.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::TryFutureExt;
use sea_orm::sqlx::postgres::{PgListener, PgPoolOptions};
use sea_orm::sqlx::{self, Executor};
use sea_orm::{ConnectionTrait, DbErr, RuntimeErr};

use crate::log::Bounds;
use crate::model::{Result, TopicId};
use crate::service::{Broker, Cluster, sql};
use crate::store::within;
use crate::sync::Rumour;
use crate::tasks::survive;

const CHANNEL: &str = "belfry";
const PAUSE_BETWEEN: Duration = Duration::from_millis(1);
/// A listener that has heard nothing for this long asks whether its server is still there, and
/// waits as long for the answer.
const QUIET: Duration = Duration::from_secs(3);
impl Cluster {
    async fn spread(&self, rumour: Rumour) -> Result<()> {
        let payload = serde_json::to_string(&Rumour { from: self.id.clone(), ..rumour })?;
        self.pool.execute_raw(sql("SELECT pg_notify($1, $2)", [CHANNEL.into(), payload.into()])).await?;
        Ok(())
    }

    pub(super) async fn tell_members(&self) -> Result<()> {
        self.spread(Rumour { members: true, ..Rumour::default() }).await
    }
}

pub(super) async fn speak(broker: Broker, cluster: Arc<Cluster>) {
    loop {
        broker.0.gossip.news.notified().await;
        survive("waking other nodes", cluster.spread(broker.0.gossip.next_rumour()).await).await;
        tokio::time::sleep(PAUSE_BETWEEN).await;
    }
}

pub(super) async fn listen(broker: Broker, cluster: Arc<Cluster>) {
    loop {
        survive("listening to other nodes", hear(&broker, &cluster).await).await;
    }
}

fn lost(cause: sqlx::Error) -> DbErr {
    DbErr::Conn(RuntimeErr::SqlxError(cause.into()))
}

/// Returns when the connection is lost.
async fn hear(broker: &Broker, cluster: &Cluster) -> Result<()> {
    // A pool of its own, since a listener that is dropped keeps a silent connection's place.
    let options = cluster.pool.connection.get_postgres_connection_pool().connect_options();
    let pool = PgPoolOptions::new().max_connections(1).connect_lazy_with((*options).clone());
    let mut listener = PgListener::connect_with(&pool).await.map_err(lost)?;
    listener.eager_reconnect(false);
    within(QUIET, listener.listen(CHANNEL).map_err(lost)).await?;
    // Long polls may have missed something while nobody listened.
    broker.0.catalog.cursors().iter().for_each(|cursor| cursor.wake_consumers());
    loop {
        let Ok(heard) = tokio::time::timeout(QUIET, listener.try_recv()).await else {
            within(QUIET, listener.execute("SELECT 1").map_err(lost)).await?;
            continue;
        };
        let Some(notification) = heard.map_err(lost)? else { return Ok(()) };
        let Ok(rumour) = serde_json::from_str::<Rumour>(notification.payload()) else { continue };
        if rumour.from == cluster.id {
            continue;
        }
        broker.0.gossip.has_peers.store(true, SeqCst);
        if rumour.catalog {
            cluster.changes.hinted.notify_one();
        }
        if rumour.members {
            cluster.reconsider.notify_one();
        }
        for (topic, head) in rumour.heads {
            if let Some(topic) = broker.0.catalog.topic_by_id(TopicId(topic)) {
                topic.feed.observe(Bounds { first: 0, head });
            }
        }
        for cursor in rumour.consumers.into_iter().filter_map(|id| broker.0.catalog.cursor(id)) {
            cursor.wake_consumers();
        }
    }
}
