//! Node leases: joining the cluster, renewing every second, removing dead nodes, and leaving.
//!
//! Node leases are judged by the database's clock alone, so the nodes' clocks need not agree.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use belfry_entity::node;
use sea_orm::{ConnectionTrait, EntityTrait};

use super::shards::ShardBalancer;
use crate::model::{Error, Result, micros};
use crate::service::{Broker, Cluster, sql};
use crate::store::connection_name;
use crate::sync::{STALE_AFTER, Shard};
use crate::tasks::log_and_pause;

const HEARTBEAT: Duration = Duration::from_secs(1);
/// While shards are moving between nodes.
const QUICK_HEARTBEAT: Duration = Duration::from_millis(50);
const DEAD_AFTER: Duration = STALE_AFTER.saturating_mul(2);
/// After an outage of the database every node lease looks expired, so each node gets time to renew its own.
const GRACE_AFTER_OUTAGE: Duration = Duration::from_secs(3);
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(30);

const NOW: &str = "(extract(epoch FROM clock_timestamp()) * 1000000)::bigint";

pub(super) struct Member {
    broker: Broker,
    cluster: Arc<Cluster>,
    balancer: ShardBalancer,
    /// When the current run of successful heartbeats began.
    steady_since: Option<Instant>,
    working: bool,
}

impl Member {
    pub async fn join(broker: Broker, cluster: Arc<Cluster>) -> Result<Self> {
        let shards =
            "INSERT INTO shards (number, fence) SELECT generate_series(0, $1), 0 ON CONFLICT DO NOTHING";
        cluster.pool.execute_raw(sql(shards, [i32::from(Shard::COUNT - 1).into()])).await?;
        let nodes = node::Entity::find().all(&cluster.pool).await?;
        for predecessor in
            nodes.iter().filter(|node| node.seat.is_some() && node.seat == cluster.options.seat)
        {
            evict(&cluster, predecessor).await?;
        }
        let balancer = ShardBalancer::new(broker.clone(), cluster.clone());
        Ok(Self { working: cluster.options.works, broker, cluster, balancer, steady_since: None })
    }

    pub async fn run(mut self) {
        let mut stopping = false;
        loop {
            let heartbeat = tokio::time::timeout(HEARTBEAT_TIMEOUT, self.heartbeat()).await;
            let outcome = heartbeat.unwrap_or_else(|_| Err(Error::database_timeout()));
            if outcome.is_err() {
                self.steady_since = None;
                log_and_pause("renewing this node's lease", outcome).await;
                continue;
            }
            tokio::select! {
                () = tokio::time::sleep(if self.balancer.is_moving() { QUICK_HEARTBEAT } else { HEARTBEAT }) => {}
                () = self.cluster.membership_changed.notified() => {}
                () = self.broker.draining(), if !stopping => stopping = true,
            }
        }
    }

    pub async fn heartbeat(&mut self) -> Result<()> {
        let (asked, shard_leases) = (Instant::now(), self.broker.0.shard_leases.clone());
        let working = self.cluster.options.works && !self.broker.0.draining.is_cancelled();
        // First, so that a node which cannot keep up lets its node lease run out and is replaced.
        self.broker.synchronize().await?;
        let renew = format!("UPDATE nodes SET seen_at = {NOW}, working = $2 WHERE id = $1");
        let renewed = self
            .cluster
            .pool
            .execute_raw(sql(&renew, [self.cluster.id.clone().into(), working.into()]))
            .await?;
        let registered = renewed.rows_affected() == 0;
        if registered {
            self.balancer.give_up_all();
            self.register(working).await?;
        }
        let was_fresh = shard_leases.is_fresh();
        shard_leases.renew(asked);
        if !was_fresh {
            tracing::info!("in touch with the database again");
            self.steady_since = None;
            self.broker.0.catalog.all_loaded().iter().for_each(|cursor| cursor.resume());
            self.broker.0.catalog.resume_idle();
            self.broker.0.followers.wake_all();
            self.broker.0.notices.notify_one();
        }

        let mut nodes = node::Entity::find().all(&self.cluster.pool).await?;
        let now = nodes.iter().find(|node| node.id == self.cluster.id).map_or(0, |node| node.seen_at);
        let mut evicted = false;
        if self.steady_since.get_or_insert(asked).elapsed() >= GRACE_AFTER_OUTAGE {
            for dead in
                nodes.extract_if(.., |node| now - node.seen_at > micros(DEAD_AFTER)).collect::<Vec<_>>()
            {
                tracing::warn!(node = dead.name, "a node lease has run out; taking over");
                evict(&self.cluster, &dead).await?;
                evicted = true;
            }
        }
        self.broker.0.peers.has_peers.store(nodes.len() > 1, SeqCst);
        let released = self.balancer.balance(&nodes).await?;
        if registered || evicted || released || working != self.working {
            self.cluster.broadcast_membership().await?;
        }
        self.working = working;
        Ok(())
    }

    async fn register(&self, working: bool) -> Result<()> {
        let Cluster { id, options, started_at, pool, .. } = &*self.cluster;
        let insert = format!(
            "INSERT INTO nodes (id, name, seat, role, version, working, started_at, seen_at) \
             VALUES ($1, $2, $3, $4, $5, $6, $7, {NOW})"
        );
        let values = [
            id.clone().into(),
            options.name.clone().into(),
            options.seat.clone().into(),
            options.role.clone().into(),
            env!("CARGO_PKG_VERSION").into(),
            working.into(),
            started_at.micros().into(),
        ];
        pool.execute_raw(sql(&insert, values)).await?;
        Ok(())
    }
}

/// Removes a node and frees its shards, unless it has renewed its node lease since `node` was read.
async fn evict(cluster: &Cluster, node: &node::Model) -> Result<()> {
    // A frozen node may be in the middle of a transaction, and hold locks that everyone needs.
    let disconnect = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity \
                      WHERE application_name = $1 AND usename = current_user AND datname = current_database()";
    cluster.pool.execute_raw(sql(disconnect, [connection_name(&node.id).into()])).await?;
    remove(cluster, &node.id, node.seen_at).await
}

pub(super) async fn leave(cluster: &Cluster) -> Result<()> {
    let leave = async {
        remove(cluster, &cluster.id, i64::MAX).await?;
        cluster.broadcast_membership().await
    };
    tokio::time::timeout(STALE_AFTER, leave).await.map_err(|_| Error::database_timeout())?
}

async fn remove(cluster: &Cluster, id: &str, last_seen: i64) -> Result<()> {
    let remove = "WITH gone AS (DELETE FROM nodes WHERE id = $1 AND seen_at <= $2 RETURNING id) \
                  UPDATE shards SET node_id = NULL WHERE node_id IN (SELECT id FROM gone)";
    cluster.pool.execute_raw(sql(remove, [id.into(), last_seen.into()])).await?;
    Ok(())
}
