//! Asking a server what it is. These queries prepare no statement, so they also work through any pooler.

use std::time::{Duration, Instant};

use sea_orm::sqlx::postgres::PgConnection;
use sea_orm::sqlx::{self, Executor, Row};

use super::refusal;
use crate::model::{DatabaseClock, Timestamp};

const STATUS: &str = "
    SELECT pg_is_in_recovery(), current_setting('transaction_read_only')::boolean,
           (extract(epoch FROM pg_postmaster_start_time()) * 1000000)::bigint,
           (extract(epoch FROM clock_timestamp()) * 1000000)::bigint,
           pg_snapshot_xmax(pg_current_snapshot())::text::bigint";
/// The name of a WAL file starts with its timeline, which a promotion or a restore to a point in time raises.
const HISTORY: &str = "
    SELECT (pg_control_system()).system_identifier || '/' || left(pg_walfile_name(pg_current_wal_lsn()), 8)";

pub(super) struct Status {
    /// Tells one run of one server from every other.
    pub started_at: i64,
    pub clock: DatabaseClock,
    /// The clock may be ahead of its reading by this much.
    pub took: Duration,
    /// How far its transaction ids have come.
    pub next_transaction: i64,
}

impl Status {
    /// Fails unless the server is a primary that accepts writes.
    pub async fn of(connection: &mut PgConnection) -> sqlx::Result<Self> {
        let asked = Instant::now();
        let row = connection.fetch_one(STATUS).await?;
        let clock = DatabaseClock::just_read(Timestamp::from_micros(row.try_get(3)?));
        if row.try_get(0)? {
            return Err(refusal("it is a standby, not the primary"));
        }
        if row.try_get(1)? {
            // The session may stay read-only permanently, and a pooler would hand it out again. Ending it is
            // reported as an error.
            connection.execute("SELECT pg_terminate_backend(pg_backend_pid())").await.ok();
            return Err(refusal("it is read-only"));
        }
        Ok(Self {
            started_at: row.try_get(2)?,
            clock,
            took: asked.elapsed(),
            next_transaction: row.try_get(4)?,
        })
    }

    /// A name that changes with a fail-over or a restore to a point in time. On a server that does not tell
    /// its timeline, every restart counts as a new history.
    pub async fn history(&self, connection: &mut PgConnection) -> sqlx::Result<String> {
        match connection.fetch_one(HISTORY).await {
            Ok(row) => row.try_get(0),
            Err(sqlx::Error::Database(_)) => Ok(self.started_at.to_string()),
            Err(error) => Err(error),
        }
    }
}
