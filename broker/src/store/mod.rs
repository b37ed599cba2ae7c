//! Everything that is stored: the database's connections and group commit, the SQL and JetStream logs,
//! the data key, and the rows of history, events and records. Reads use a pool, and writes use
//! transactions.

mod blocks;
mod compact;
mod connect;
mod copy;
mod data_key;
mod deleted_keys;
mod endpoints;
mod events;
mod history;
mod jetstream;
mod log_heads;
mod maintenance;
mod migrate;
mod opt_outs;
mod postgres;
mod purge;
mod records;
mod rows;
mod size;
mod sql_log;
mod subscription_list;
mod subscription_text;
mod subscriptions;
mod timed;
mod transaction;
mod writer;

use std::time::Duration;

use sea_orm::{ConnectionTrait, DatabaseConnection, DbBackend};
use tokio::sync::mpsc;
use tokio::sync::mpsc::error::TrySendError;

pub(crate) use blocks::{
    BlockUpdate, Positions, SavedProgress, forget_positions, purge_recent_deliveries, read_progress,
    update_blocks,
};
pub(crate) use connect::{Connections, DEFAULT_CONNECTIONS};
pub use connect::{Database, database_queries};
pub use copy::{CopyProgress, copy_database};
pub(crate) use data_key::{DATA_KEY_ID, open_data_key};
pub(crate) use deleted_keys::delete_key;
pub(crate) use endpoints::{at_endpoints, subscriptions_at};
pub(crate) use events::{events_topic_for, insert_events, insert_events_into};
pub(crate) use history::{
    dead_letter_of, delivered_settlements, deliveries_at, insert_attempts, insert_attempts_of,
    insert_dead_letters, put_spans, read_held_message, remove_dead_letters, replay_queue, settlements_of,
};
pub use jetstream::JetStreamOptions;
pub(crate) use jetstream::{JetStreamLog, LoginFiles};
pub(crate) use log_heads::raise_head;
pub use maintenance::Maintenance;
pub use migrate::migrate_database;
pub(crate) use postgres::{Watcher, connection_name};
pub(crate) use purge::{delete_below, delete_some_history, not_replaying};
pub(crate) use records::{delete_record, read_record, read_records, write_record};
pub(crate) use rows::{ReadRow, read_ids, read_rows};
pub(crate) use size::{database_bytes, message_bytes};
pub(crate) use sql_log::SqlLog;
pub(crate) use subscription_list::{Bookmark, HAS_TOPIC, ListScope, SubscriptionList, Subset, UnchangedList};
pub(crate) use subscription_text::{Slice, SummaryRow, read_joined, read_summaries, slices};
pub(crate) use subscriptions::{insert_subscriptions, replace_subscriptions};
pub(crate) use timed::{Timed, within};
pub(crate) use transaction::Transaction;
use writer::{Job, Writer};

use crate::model::{Error, Result};

/// Rows per statement, so that none nears a database's limit on parameters.
pub(crate) const ROWS_PER_STATEMENT: usize = 500;
/// The same for rows that hold a message, each of which may be several MiB.
pub(crate) const BODIES_PER_STATEMENT: usize = 16;
/// What PostgreSQL has not answered in this time is given up: the connection may be dead
/// without having been closed. It is longer than a frozen node can hold a lock.
const DATABASE_TIMEOUT: Duration = Duration::from_secs(30);
const WRITER_QUEUE: usize = 4096;
/// How long a publish waits for room in that queue before it is told to try again.
const QUEUE_WAIT: Duration = Duration::from_secs(5);
const QUEUE_WAIT_STEPS: u32 = 10;

#[derive(Clone)]
pub(crate) struct Store {
    /// Never used for writes, so a task that holds a transaction can still read.
    pub read: Timed<DatabaseConnection>,
    /// On PostgreSQL, where transactions need not pass through the writer.
    direct: Option<Timed<DatabaseConnection>>,
    writer: mpsc::Sender<Job>,
}

impl Store {
    pub fn new(connections: Connections) -> (Self, Writer) {
        let (writer, jobs) = mpsc::channel(WRITER_QUEUE);
        let store = Self { read: connections.read, direct: connections.direct, writer };
        (store, Writer::new(connections.writer, jobs))
    }

    /// Whether other nodes may be using the same database.
    pub fn is_shared(&self) -> bool {
        self.read.get_database_backend() == DbBackend::Postgres
    }

    /// On SQLite every other write waits while this is held: do nothing slow, and never begin a
    /// second transaction or publish before it ends.
    pub async fn begin(&self) -> Result<Transaction> {
        match &self.direct {
            Some(pool) => Transaction::direct(pool).await,
            None => Transaction::borrowed(self).await,
        }
    }

    /// Runs a write of a task that others depend on, and that therefore must not hang.
    pub async fn bounded<T>(&self, write: impl Future<Output = Result<T>>) -> Result<T> {
        if !self.is_shared() {
            return write.await;
        }
        tokio::time::timeout(DATABASE_TIMEOUT, write).await.map_err(|_| Error::database_timeout())?
    }

    /// Under overload publishes are shed, while the writes that reduce the backlog wait their turn.
    pub async fn submit(&self, job: Job) -> Result<()> {
        match self.writer.try_send(job) {
            Ok(()) => Ok(()),
            Err(TrySendError::Full(job @ Job::Append(_))) => Box::pin(self.submit_or_shed(job)).await,
            Err(refused) => self.writer.send(refused.into_inner()).await.map_err(|_| Error::stopping()),
        }
    }

    /// Refused clients come straight back, and serving them could leave the writer no CPU. So the wait
    /// is made in steps, each of which takes longer while the CPU is short.
    async fn submit_or_shed(&self, job: Job) -> Result<()> {
        let mut send = std::pin::pin!(self.writer.send(job));
        for _ in 0..QUEUE_WAIT_STEPS {
            if let Ok(sent) = tokio::time::timeout(QUEUE_WAIT / QUEUE_WAIT_STEPS, &mut send).await {
                return sent.map_err(|_| Error::stopping());
            }
        }
        Err(Error::overloaded())
    }

    pub async fn close(&self) -> Result<()> {
        for pool in [&self.read].into_iter().chain(&self.direct) {
            pool.run(pool.connection.close_by_ref()).await?;
        }
        Ok(())
    }
}
