//! Keeps the catalogue in step with other nodes, and logs' heads when `NOTIFY` has not.
//!
//! A catalogue transaction adds a row that names what it changed. A reader asks for the rows whose
//! transactions its last snapshot could not see, so none is missed whatever order they commit in.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use sea_orm::{ConnectionTrait, DatabaseConnection};
use tokio::sync::{Mutex, Notify};

use super::{Cluster, sql};
use crate::catalog::{Change, Loader};
use crate::model::{Error, Result, Timestamp};
use crate::store::{ROWS_PER_STATEMENT, Timed, Transaction};

/// Rows are kept far longer, so a node that was away for less has missed none.
const RELOAD_AFTER: Duration = Duration::from_mins(5);
const QUERY_TIMEOUT: Duration = Duration::from_secs(10);

/// `pg_restore` brings rows with the transaction ids of another server. With both bounds on the id, each such
/// row is read only once, when this server's ids pass it.
const UNSEEN: &str = "
    SELECT pg_current_snapshot()::text AS snapshot, array_to_json(ARRAY(
        SELECT subjects FROM changes
        WHERE transaction_id >= pg_snapshot_xmin($1::text::pg_snapshot)::text::bigint
          AND transaction_id < pg_snapshot_xmax(pg_current_snapshot())::text::bigint
          AND NOT pg_visible_in_snapshot(transaction_id::text::xid8, $1::text::pg_snapshot)
          AND pg_visible_in_snapshot(transaction_id::text::xid8, pg_current_snapshot())
          AND node_id <> $2
    ))::text AS subjects";

#[derive(Default)]
struct Seen {
    snapshot: String,
    taken_at: Timestamp,
    /// What the snapshot has shown to be changed, and is not applied yet. A read that is cut short leaves
    /// the rest here for the next one.
    pending: BTreeSet<Change>,
    /// The catalog's outstanding reload, once its changes are in `pending`.
    reload: Option<u64>,
}

#[derive(Default)]
pub(crate) struct ChangeReader {
    seen: Mutex<Seen>,
    /// Reads begun, and the number of the last that succeeded: callers who wait together share one.
    begun: AtomicU64,
    done: AtomicU64,
    finished: Notify,
    pub notified: Notify,
    own_too: AtomicBool,
}

/// Wakes those who wait for a read, however it ends. It must be dropped after the lock.
struct Finishing<'a>(&'a Notify);

impl Drop for Finishing<'_> {
    fn drop(&mut self) {
        self.0.notify_waiters();
    }
}

impl ChangeReader {
    pub async fn start(&self, pool: &Timed<DatabaseConnection>) -> Result<()> {
        let row = pool.query_one_raw(sql("SELECT pg_current_snapshot()::text AS snapshot", [])).await?;
        let snapshot = row.ok_or_else(|| Error::damaged("snapshot"))?.try_get("", "snapshot")?;
        *self.seen.lock().await = Seen { snapshot, taken_at: Timestamp::now(), ..Seen::default() };
        Ok(())
    }
}

impl Cluster {
    /// `node` is the id of the node that need not read them.
    pub(crate) async fn record_changes(
        node: &str,
        transaction: &Transaction,
        changes: &[Change],
    ) -> Result<()> {
        let insert = "INSERT INTO changes (transaction_id, node_id, subjects, created_at) \
                      VALUES (pg_current_xact_id()::text::bigint, $1, $2, $3)";
        let values = [node.into(), serde_json::to_string(changes)?.into(), Timestamp::now().micros().into()];
        transaction.execute_raw(sql(insert, values)).await?;
        Ok(())
    }

    /// For a node that does not know whether its commit succeeded. PostgreSQL finishes a commit whose client
    /// has gone, however long its standby takes, so this is never turned off again.
    pub(crate) fn read_own_changes_too(&self) {
        self.changes.own_too.store(true, SeqCst);
    }

    /// Applies every change that was committed before this call.
    pub(crate) async fn read_changes(&self, loader: &Loader) -> Result<()> {
        let reader = &self.changes;
        let too_early = reader.begun.load(SeqCst);
        // Nobody queues for the lock: behind thousands of requests, the node lease would run out.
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
        let number = reader.begun.fetch_add(1, SeqCst) + 1;
        self.take_snapshot(loader, &mut seen).await?;
        while !seen.pending.is_empty() {
            let page: Vec<Change> = seen.pending.iter().take(ROWS_PER_STATEMENT).cloned().collect();
            loader.apply_changes(page.clone()).await?;
            page.iter().for_each(|change| _ = seen.pending.remove(change));
        }
        if let Some(owed) = seen.reload.take() {
            loader.catalog.note_reloaded(owed);
        }
        if loader.catalog.reload_owed().is_some() {
            return Err(Error::unavailable("The database has just failed over. Try again."));
        }
        reader.done.store(number, SeqCst);
        Ok(())
    }

    /// Adds what has changed since the last snapshot to what is pending.
    async fn take_snapshot(&self, loader: &Loader, seen: &mut Seen) -> Result<()> {
        let (now, owed) = (Timestamp::now(), loader.catalog.reload_owed());
        let except = if self.changes.own_too.load(SeqCst) { "" } else { self.id.as_str() };
        let query = self.pool.query_one_raw(sql(UNSEEN, [seen.snapshot.clone().into(), except.into()]));
        let row =
            tokio::time::timeout(QUERY_TIMEOUT, query).await.map_err(|_| Error::database_timeout())??;
        let row = row.ok_or_else(|| Error::damaged("snapshot"))?;
        let changes = match parse(&row.try_get::<String>("", "subjects")?) {
            Ok(changes) if owed == seen.reload && now.since(seen.taken_at) <= RELOAD_AFTER => changes,
            parsed => {
                if let Err(error) = parsed {
                    tracing::warn!(%error, "a row of `changes` cannot be read");
                }
                tracing::info!("this node may have missed changes, and reads the whole catalogue again");
                loader.everything().await?
            }
        };
        seen.pending.extend(changes);
        (seen.snapshot, seen.taken_at, seen.reload) = (row.try_get("", "snapshot")?, now, owed);
        Ok(())
    }
}

/// Takes a JSON array of rows' `subjects`.
fn parse(rows: &str) -> serde_json::Result<Vec<Change>> {
    // A newer node may name things that this one does not know, and does not hold.
    let known = |subject| {
        let change = serde_json::from_value(subject);
        change.inspect_err(|error| tracing::warn!(%error, "skipping a newer node's change")).ok()
    };
    let mut changes = Vec::new();
    for row in serde_json::from_str::<Vec<String>>(rows)? {
        changes.extend(serde_json::from_str::<Vec<serde_json::Value>>(&row)?.into_iter().filter_map(known));
    }
    Ok(changes)
}
