//! Spreading the shards evenly. A node takes only free shards, and frees its surplus itself, after
//! their sends have finished and their progress is saved.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use belfry_entity::{node, shard};
use sea_orm::{ConnectionTrait, EntityTrait};

use crate::catalog::Change;
use crate::cursor::Cursor;
use crate::model::Result;
use crate::service::{Broker, Cluster, sql};
use crate::store::{ROWS_PER_STATEMENT, read_progress};
use crate::sync::Shard;

/// How long a shard that is being handed over waits for its sends. Sends that finish later are repeated by
/// the next holder.
const HANDOVER_WAIT: Duration = Duration::from_secs(3);
/// Taking a shard reads the progress of its loaded cursors, and a heartbeat must not outlast the node lease.
const SUBSCRIPTIONS_PER_HEARTBEAT: usize = 50_000;

/// How many shards `node` should hold. `workers` are in the same order on every node.
fn fair_share(workers: &[&str], node: &str) -> usize {
    let count = usize::from(Shard::COUNT);
    let rank = workers.iter().position(|worker| *worker == node);
    rank.map_or(0, |rank| count / workers.len() + usize::from(rank < count % workers.len()))
}

pub(super) struct ShardBalancer {
    broker: Broker,
    cluster: Arc<Cluster>,
    /// The shards that start no more sends, and since when.
    closing: BTreeMap<Shard, Instant>,
    /// Free shards are left that this node should take.
    wanting: bool,
}

impl ShardBalancer {
    pub fn new(broker: Broker, cluster: Arc<Cluster>) -> Self {
        Self { broker, cluster, closing: BTreeMap::new(), wanting: false }
    }

    pub fn is_moving(&self) -> bool {
        self.wanting || !self.closing.is_empty()
    }

    fn held(&self) -> BTreeSet<Shard> {
        Shard::all().filter(|shard| self.broker.0.shard_leases.fence(*shard).is_some()).collect()
    }

    fn cursors(&self, shards: &BTreeSet<Shard>) -> Vec<Arc<Cursor>> {
        let mut cursors = if shards.is_empty() { Vec::new() } else { self.broker.0.catalog.all_loaded() };
        cursors.retain(|cursor| cursor.is_pushed() && shards.contains(&cursor.shard));
        cursors
    }

    /// For a node that the others have declared dead.
    pub fn give_up_all(&mut self) {
        self.give_up(&self.held());
    }

    fn give_up(&mut self, shards: &BTreeSet<Shard>) {
        for shard in shards {
            self.broker.0.shard_leases.set_open(*shard, false);
            self.broker.0.shard_leases.set_fence(*shard, None);
            self.closing.remove(shard);
        }
        self.cursors(shards).iter().for_each(|cursor| cursor.abandon());
    }

    /// Moves one step towards this node's share. Returns whether it freed any shard.
    pub async fn balance(&mut self, nodes: &[node::Model]) -> Result<bool> {
        let (cluster, shard_leases) = (self.cluster.clone(), self.broker.0.shard_leases.clone());
        let mut workers: Vec<&str> = nodes.iter().filter(|node| node.working).map(|node| &*node.id).collect();
        workers.sort_unstable();
        let mut rows = shard::Entity::find().all(&cluster.pool).await?;
        let is_ours = |row: &shard::Model| row.node_id.as_ref() == Some(&cluster.id);
        let held = rows.iter().filter(|row| is_ours(row)).count();
        // The last worker keeps its shards while it stops, so that its last sends are saved.
        let share = if workers.is_empty() { held } else { fair_share(&workers, &cluster.id) };

        let free = rows.iter().filter(|row| row.node_id.is_none()).count();
        let wanted = share.saturating_sub(held).min(free);
        let per_shard = self.broker.0.catalog.loaded_count() / usize::from(Shard::COUNT) + 1;
        let taking = wanted.min((SUBSCRIPTIONS_PER_HEARTBEAT / per_shard).max(1));
        self.wanting = taking < wanted;
        if taking > 0 {
            let claim = "UPDATE shards SET node_id = $1, fence = fence + 1 WHERE number = ANY(ARRAY( \
                           SELECT number FROM shards WHERE node_id IS NULL LIMIT $2 FOR UPDATE SKIP LOCKED)) \
                         AND EXISTS (SELECT FROM nodes WHERE id = $1 FOR SHARE)";
            cluster.pool.execute_raw(sql(claim, [cluster.id.clone().into(), (taking as i64).into()])).await?;
            rows = shard::Entity::find().all(&cluster.pool).await?;
        }

        let ours: BTreeMap<Shard, i64> =
            rows.iter().filter(|row| is_ours(row)).map(|row| (Shard(row.number as u8), row.fence)).collect();
        let lost =
            self.held().into_iter().filter(|shard| shard_leases.fence(*shard) != ours.get(shard).copied());
        self.give_up(&lost.collect());
        let mut gained = ours.clone();
        gained.retain(|shard, _| shard_leases.fence(*shard).is_none());
        self.take_over(&gained).await?;

        let surplus = (ours.len() - self.closing.len()).saturating_sub(share);
        let closing: BTreeSet<Shard> =
            ours.keys().copied().filter(|shard| shard_leases.is_open(*shard)).take(surplus).collect();
        for shard in &closing {
            shard_leases.set_open(*shard, false);
            self.closing.insert(*shard, Instant::now());
        }
        self.cursors(&closing).iter().for_each(|cursor| cursor.recall_batch());
        self.release().await
    }

    async fn take_over(&self, gained: &BTreeMap<Shard, i64>) -> Result<()> {
        if gained.is_empty() {
            return Ok(());
        }
        // A load that is under way may have read progress from before the last holder's last save.
        self.broker.0.catalog.finish_loads().await;
        let cursors = self.cursors(&gained.keys().copied().collect());
        for chunk in cursors.chunks(ROWS_PER_STATEMENT) {
            let keys: Vec<_> = chunk.iter().map(|cursor| cursor.key()).collect();
            let (mut saved, mut unreadable) = (read_progress(&self.cluster.pool, &keys).await?, Vec::new());
            for (cursor, (_, id)) in chunk.iter().zip(keys) {
                if saved
                    .remove(&id)
                    .is_some_and(|saved| saved.and_then(|saved| cursor.inherit(&saved)).is_err())
                {
                    unreadable.push(Change::Subscription(id));
                }
            }
            if !unreadable.is_empty() {
                // The loader gets the same error, and sets them aside.
                self.broker.0.loader.apply_changes(unreadable).await?;
            }
        }
        for (shard, fence) in gained {
            self.broker.0.shard_leases.set_fence(*shard, Some(*fence));
            self.broker.0.shard_leases.set_open(*shard, true);
        }
        // Asked again, to include any that were made meanwhile.
        self.cursors(&gained.keys().copied().collect()).iter().for_each(|cursor| cursor.resume());
        self.broker.0.catalog.resume_idle();
        self.broker.0.catalog.wake_parked(|shard| gained.contains_key(&shard));
        // Its last holder may also have died with notices claimed.
        self.broker.0.notices.notify_one();
        Ok(())
    }

    async fn release(&mut self) -> Result<bool> {
        let mut ready: BTreeSet<Shard> = self.closing.keys().copied().collect();
        for cursor in self.cursors(&ready) {
            let waiting =
                self.closing.get(&cursor.shard).is_some_and(|since| since.elapsed() < HANDOVER_WAIT);
            if waiting && !cursor.is_idle() {
                ready.remove(&cursor.shard);
            }
        }
        self.give_up(&ready);
        for shard in &ready {
            let free = "UPDATE shards SET node_id = NULL WHERE number = $1 AND node_id = $2";
            self.cluster
                .pool
                .execute_raw(sql(free, [i32::from(shard.0).into(), self.cluster.id.clone().into()]))
                .await?;
        }
        Ok(!ready.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_differ_by_at_most_one_and_cover_every_shard() {
        let workers = ["a", "b", "c"];
        assert_eq!(workers.map(|node| fair_share(&workers, node)), [22, 21, 21]);
        assert_eq!(fair_share(&workers, "stopping"), 0);
    }
}
