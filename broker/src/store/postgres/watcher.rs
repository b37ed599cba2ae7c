//! One connection that asks the primary each second for its state and its clock.
//!
//! A statement cannot tell a slow server from a lost one, so it waits long. This question is trivial. If a new
//! connection gets its answer first, the old connections are lost, and nothing needs to wait any longer.

use std::sync::Arc;
use std::time::Duration;

use sea_orm::sqlx::postgres::PgPool;
use sea_orm::{DatabaseConnection, sqlx};
use tokio::time::sleep;

use super::primary::{Found, Primary, SEARCH_PAUSE, in_time};
use super::status::Status;
use crate::model::CLOCK_TOLERANCE;

const INTERVAL: Duration = Duration::from_secs(1);
/// After this much silence the search for a primary begins.
const PATIENCE: Duration = Duration::from_secs(3);

/// The server may not know that they are lost, and then they keep their locks.
const END_OTHER_SESSIONS: &str = "
    SELECT count(pg_terminate_backend(pid)) FROM pg_stat_activity
    WHERE application_name = $1 AND pid <> pg_backend_pid()
      AND usename = current_user AND datname = current_database()";

pub(crate) struct Watcher {
    primary: Arc<Primary>,
    /// None while a new one is being searched for.
    found: Option<Found>,
    pools: Vec<PgPool>,
    transactions: Transactions,
}

/// The last two readings of [`Status::next_transaction`]. A server that is started on an older copy of its
/// files keeps its timeline, and only these show that it has gone back.
#[derive(Default)]
struct Transactions {
    /// What a server is compared with, since a mere crash may forget the ids of its last moment.
    earlier: i64,
    latest: i64,
}

/// An epoch has ended, and a primary has been found. Every statement fails until [`Self::resume`].
#[must_use]
pub(crate) struct Interruption<'a> {
    watcher: &'a mut Watcher,
    found: Found,
    /// The database may lack what it had committed, as after a fail-over or a restore.
    pub is_new_history: bool,
}

impl Watcher {
    pub(in crate::store) fn new(primary: Arc<Primary>, found: Found) -> Self {
        Self { primary, found: Some(found), pools: Vec::new(), transactions: Transactions::default() }
    }

    /// Makes the pool connect to each new primary.
    pub(in crate::store) fn redirects(&mut self, pool: &DatabaseConnection) {
        self.pools.push(pool.get_postgres_connection_pool().clone());
    }

    /// For a node that is starting, before it stores or compares any time.
    pub fn start_clock(&self) {
        if let Some(found) = &self.found {
            found.status.clock.start();
        }
    }

    pub async fn next_interruption(&mut self) -> Interruption<'_> {
        let epoch = self.primary.epoch();
        let mut found = loop {
            let Some(mut found) = self.found.take() else { break search(&self.primary).await };
            if let Some(successor) = watch(&self.primary, &mut found, &mut self.transactions).await {
                break successor;
            }
            drop(found);
            // One closed connection is no interruption, if the same server accepts another at once.
            match self.primary.search().await {
                Ok(found) if epoch.reaches(&found) => self.found = Some(found),
                Ok(found) => break found,
                Err(_) => {}
            }
        };
        epoch.ended.cancel();
        if epoch.server_started_at == found.status.started_at {
            let name = self.primary.host_of(&found).options.get_application_name();
            let ending = sqlx::query(END_OTHER_SESSIONS).bind(name).execute(&mut found.connection);
            if let Err(error) = in_time(ending).await {
                tracing::warn!(%error, "could not end this node's earlier database sessions");
            }
        }
        let went_back = found.status.next_transaction < std::mem::take(&mut self.transactions).earlier;
        Interruption { is_new_history: went_back || found.history != epoch.history, found, watcher: self }
    }
}

impl Interruption<'_> {
    pub fn resume(self) {
        let Self { watcher, found, .. } = self;
        let host = watcher.primary.host_of(&found);
        watcher.pools.iter().for_each(|pool| pool.set_connect_options(host.options.clone()));
        found.status.clock.note();
        watcher.primary.begin_epoch(&found);
        tracing::info!(host = host.name, "connected to the primary database anew");
        watcher.found = Some(found);
    }
}

/// Returns when the connection is of no more use: with its successor, if that answered while it was silent.
async fn watch(primary: &Primary, found: &mut Found, transactions: &mut Transactions) -> Option<Found> {
    loop {
        tokio::select! {
            () = sleep(INTERVAL) => {}
            () = primary.moved.notified() => return None,
        }
        let successor = async {
            sleep(PATIENCE).await;
            search(primary).await
        };
        let status = tokio::select! {
            biased;
            status = Status::of(&mut found.connection) => status,
            successor = successor => return Some(successor),
        };
        match status {
            Ok(status) => {
                *transactions =
                    Transactions { earlier: transactions.latest, latest: status.next_transaction };
                if status.took <= CLOCK_TOLERANCE {
                    status.clock.note();
                }
            }
            Err(error) => {
                tracing::warn!(%error, host = primary.host_of(found).name, "lost the primary database");
                return None;
            }
        }
    }
}

async fn search(primary: &Primary) -> Found {
    let mut reported = String::new();
    loop {
        match primary.search().await {
            Ok(found) => return found,
            Err(causes) if causes != reported => {
                tracing::error!(causes, "no primary database can be used; trying again");
                reported = causes;
            }
            Err(_) => {}
        }
        sleep(SEARCH_PAUSE).await;
    }
}
