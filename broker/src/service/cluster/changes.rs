//! Keeps the catalogue in step with other nodes, and logs' heads when `NOTIFY` has not.
//!
//! An edit adds a row that names what it changed. A reader asks for the rows whose transactions its
//! last snapshot could not see, so none is missed whatever order they commit in.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use belfry_entity::log_head;
use futures_util::future::join_all;
use sea_orm::{ColumnTrait, ConnectionTrait, DatabaseConnection, EntityTrait, QueryFilter};
use tokio::sync::{Mutex, Notify};
use tokio::time::Instant;

use super::{Cluster, Shared, sql};
use crate::catalog::Change;
use crate::store::{Timed, Transaction};
use crate::time::MINUTE;
use crate::upkeep::survive;
use crate::{Broker, Error, LogKind, Result, Timestamp, TopicId};

/// Rows are kept far longer, so a node that was away for less has missed none.
const RELOAD_AFTER: Duration = Duration::from_mins(5);
const HEADS_INTERVAL: Duration = Duration::from_secs(1);
const QUERY_TIMEOUT: Duration = Duration::from_secs(10);

const UNSEEN: &str = "
    SELECT pg_current_snapshot()::text AS snapshot, array_to_json(ARRAY(
        SELECT subjects::json FROM changes
        WHERE transaction_id >= pg_snapshot_xmin($1::text::pg_snapshot)::text::bigint
          AND NOT pg_visible_in_snapshot(transaction_id::text::xid8, $1::text::pg_snapshot)
          AND node_id <> $2
    ))::text AS subjects";

#[derive(Default)]
pub(super) struct Reader {
    /// The last snapshot, and when it was taken.
    seen: Mutex<(String, Timestamp)>,
    /// Reads begun, and the number of the last that succeeded: callers who wait together share one.
    begun: AtomicU64,
    done: AtomicU64,
    finished: Notify,
    pub hinted: Notify,
    own_too: AtomicBool,
}

/// Wakes those who wait for a read, however it ends. It must be dropped after the lock.
struct Finishing<'a>(&'a Notify);

impl Drop for Finishing<'_> {
    fn drop(&mut self) {
        self.0.notify_waiters();
    }
}

impl Reader {
    pub async fn start(&self, pool: &Timed<DatabaseConnection>) -> Result<()> {
        let row = pool.query_one_raw(sql("SELECT pg_current_snapshot()::text AS snapshot", [])).await?;
        let snapshot = row.ok_or_else(|| Error::damaged("snapshot"))?.try_get("", "snapshot")?;
        *self.seen.lock().await = (snapshot, Timestamp::now());
        Ok(())
    }
}

impl Cluster {
    pub(crate) async fn announce(&self, transaction: &Transaction, changes: &[Change]) -> Result<()> {
        let insert = "INSERT INTO changes (transaction_id, node_id, subjects, created_at) \
                      VALUES (pg_current_xact_id()::text::bigint, $1, $2, $3)";
        let values = [
            self.id.clone().into(),
            serde_json::to_string(changes)?.into(),
            Timestamp::now().micros().into(),
        ];
        transaction.execute_raw(sql(insert, values)).await?;
        Ok(())
    }

    /// For a node that has lost track of a commit. PostgreSQL goes on with one whose client has gone,
    /// for however long its standby takes, so this is never undone.
    pub(crate) fn read_own_changes_too(&self) {
        self.changes.own_too.store(true, SeqCst);
    }

    /// Applies every change that was committed before this call.
    pub(crate) async fn read_changes(&self, broker: &Broker) -> Result<()> {
        let reader = &self.changes;
        let too_early = reader.begun.load(SeqCst);
        // Nobody queues for the lock: behind thousands of requests, the lease would run out.
        let (_finishing, mut seen) = loop {
            let finished = reader.finished.notified();
            if reader.done.load(SeqCst) > too_early {
                return Ok(());
            }
            match reader.seen.try_lock() {
                Ok(seen) => break (Finishing(&reader.finished), seen),
                Err(_) => finished.await,
            }
        };
        let (number, now) = (reader.begun.fetch_add(1, SeqCst) + 1, Timestamp::now());
        let except = if reader.own_too.load(SeqCst) { "" } else { self.id.as_str() };
        let query = self.pool.query_one_raw(sql(UNSEEN, [seen.0.clone().into(), except.into()]));
        let row =
            tokio::time::timeout(QUERY_TIMEOUT, query).await.map_err(|_| Error::database_silent())??;
        let row = row.ok_or_else(|| Error::damaged("snapshot"))?;
        // A newer node may name things that this one does not know, and does not hold.
        let subjects: Vec<Vec<serde_json::Value>> =
            serde_json::from_str(&row.try_get::<String>("", "subjects")?)?;
        let known = |subject| {
            let change = serde_json::from_value(subject);
            change.inspect_err(|error| tracing::warn!(%error, "passing over a newer node's change")).ok()
        };
        let mut changes: Vec<Change> = subjects.into_iter().flatten().filter_map(known).collect();
        if now.since(seen.1) > RELOAD_AFTER {
            changes = broker.everything().await?;
        }
        if !changes.is_empty() {
            broker.apply_changes(changes).await?;
        }
        *seen = (row.try_get("", "snapshot")?, now);
        reader.done.store(number, SeqCst);
        Ok(())
    }
}

/// Reads changes when told of them, and polls the heads of logs in case a `NOTIFY` was lost.
pub(super) async fn follow(broker: Broker, cluster: Shared) {
    let changes = async {
        loop {
            cluster.changes.hinted.notified().await;
            survive("reading other nodes' changes", cluster.read_changes(&broker).await).await;
        }
    };
    let heads = async {
        let mut all_read = Instant::now();
        loop {
            tokio::time::sleep(HEADS_INTERVAL).await;
            let (asked, all) = (Instant::now(), all_read.elapsed() >= MINUTE);
            let outcome = poll_heads(&broker, all).await;
            if all && outcome.is_ok() {
                all_read = asked;
            }
            survive("reading the heads of logs", outcome).await;
        }
    };
    tokio::join!(changes, heads);
}

async fn poll_heads(broker: &Broker, all: bool) -> Result<()> {
    let since = if all { Timestamp::EPOCH } else { Timestamp::now() - MINUTE };
    let recent = log_head::Entity::find().filter(log_head::Column::LastPublishedAt.gt(since.micros()));
    for row in recent.all(&broker.0.store.read).await? {
        if let Some(topic) = broker.0.catalog.topic_by_id(TopicId(row.topic_id)) {
            topic.feed.observe(row.into());
        }
    }
    let mut on_jetstream = broker.0.catalog.all_topics();
    on_jetstream.retain(|topic| topic.settings.log == LogKind::JetStream);
    join_all(on_jetstream.iter().map(|topic| topic.feed.refresh())).await.into_iter().collect()
}
