//! Group commit: one task takes all the writes that are waiting and commits them together.
//!
//! There is no timer. Whatever arrives during one commit forms the next group.

mod wal;

use std::sync::Arc;

use futures_util::FutureExt;
use sea_orm::{
    ConnectionTrait, DatabaseConnection, DatabaseTransaction, SqliteTransactionMode, TransactionOptions,
    TransactionTrait,
};
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use wal::Wal;

use super::DATABASE_TIMEOUT;
use super::connect::Target;
use super::postgres::Epoch;
use super::sql_log::{commit_in_one_call, stage};
use super::timed::during;
use super::transaction::Loan;
use crate::log::{Append, Staged};
use crate::model::{Code, Error, Result};

const GROUP_JOBS: usize = 1024;
const GROUP_BYTES: usize = 32 << 20;
/// Loans run one after another, so this bounds how long they keep a publish waiting.
const GROUP_LOANS: usize = 32;

pub(crate) enum Job {
    Append(Append),
    Lend(Borrower),
}

type Borrower = oneshot::Sender<Result<Loan>>;

#[derive(Default)]
struct Group {
    appends: Vec<Append>,
    borrowers: Vec<Borrower>,
    bytes: usize,
}

impl Group {
    fn add(&mut self, job: Job) {
        match job {
            Job::Append(append) => {
                self.bytes += append.batch.bytes();
                self.appends.push(append);
            }
            Job::Lend(borrower) => self.borrowers.push(borrower),
        }
    }

    fn has_room(&self) -> bool {
        self.appends.len() < GROUP_JOBS && self.bytes < GROUP_BYTES && self.borrowers.len() < GROUP_LOANS
    }

    /// Sending fails only if the caller is gone, so that error is ignored.
    fn fail(self, error: &Error) {
        self.appends.into_iter().for_each(|append| append.fail(error.clone()));
        for borrower in self.borrowers {
            borrower.send(Err(error.clone())).ok();
        }
    }
}

pub(crate) struct Writer {
    target: Target,
    /// On PostgreSQL: the epoch that `connection` was made in, or an earlier one.
    epoch: Option<Arc<Epoch>>,
    connection: DatabaseConnection,
    jobs: mpsc::Receiver<Job>,
}

impl Writer {
    pub(super) fn new(target: Target, jobs: mpsc::Receiver<Job>) -> Self {
        let epoch = target.primary().map(|primary| primary.epoch());
        Self { epoch, connection: target.pool(1), target, jobs }
    }

    /// Runs on a thread of its own until `stop`. Among the tasks that serve requests, each step of a
    /// commit would wait its turn, and the disk would idle while they run.
    pub fn start(self, tasks: &TaskTracker, stop: CancellationToken) -> Result<()> {
        let failed = |cause| Code::Internal.because("The writer cannot be started.").caused_by(cause);
        let running = tasks.track_future(self.run(stop));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(failed)?;
        let thread = std::thread::Builder::new().name("writer".into());
        thread.spawn(move || runtime.block_on(running)).map(drop).map_err(failed)
    }

    async fn run(mut self, stop: CancellationToken) {
        let mut wal = match &self.target {
            Target::Sqlite(options) => Some(Wal::of(options.get_filename())),
            Target::Postgres(_) => None,
        };
        while let Some(Some(job)) = stop.run_until_cancelled(self.jobs.recv()).await {
            let mut group = Group::default();
            group.add(job);
            while group.has_room() {
                let Ok(job) = self.jobs.try_recv() else { break };
                group.add(job);
            }
            if let Some(wal) = &mut wal {
                match self.try_shortcut(&group).await {
                    Some(staged) => staged.committed(group.appends),
                    None => self.write_or_split(group).await,
                }
                wal.check_size(&self.connection).await;
            } else {
                self.write_in_time(group).await;
            }
        }
        if tokio::time::timeout(DATABASE_TIMEOUT, self.reconnect()).await.is_err() {
            tracing::warn!("the writer's connection did not close in time");
        }
    }

    /// Writes to PostgreSQL, whose connection may be silent. Such a one is dropped, since closing it would hang.
    async fn write_in_time(&mut self, group: Group) {
        if self.epoch.as_ref().is_some_and(|epoch| epoch.ended.is_cancelled()) {
            self.epoch = self.target.primary().map(|primary| primary.epoch());
            self.connection = self.target.pool(1);
        }
        let epoch = self.epoch.clone();
        let write = self.write_or_split(group).map(Ok);
        if let Err(error) = during(epoch.as_deref(), DATABASE_TIMEOUT, write).await {
            // The group's replies were dropped with it, which its callers treat as a failure.
            tracing::error!(%error, "the database did not answer a write; connecting again");
            self.connection = self.target.pool(1);
        }
    }

    /// If an error has another cause than a wrong assumption, the ordinary commit gets it too, and reports
    /// it.
    async fn try_shortcut(&mut self, group: &Group) -> Option<Staged> {
        if !group.borrowers.is_empty() {
            return None;
        }
        match commit_in_one_call(&self.connection, &group.appends).await {
            Ok(staged) => staged,
            Err(error) => {
                tracing::debug!(%error, "a group of publishes needs a closer look");
                if self.connection.execute_unprepared("ROLLBACK").await.is_err() {
                    self.reconnect().await;
                }
                None
            }
        }
    }

    /// Appends that failed together are tried alone, so that an error in one does not fail the others.
    async fn write_or_split(&mut self, group: Group) {
        if let Some(Group { appends, borrowers, .. }) = self.write(group).await {
            for append in appends {
                self.write(Group { appends: vec![append], ..Group::default() }).await;
            }
            self.write(Group { borrowers, ..Group::default() }).await;
        }
    }

    /// Answers every job of the group, or gives the group back untouched to be split.
    async fn write(&mut self, group: Group) -> Option<Group> {
        let immediate = TransactionOptions {
            sqlite_transaction_mode: Some(SqliteTransactionMode::Immediate),
            ..TransactionOptions::default()
        };
        let transaction = match self.connection.begin_with_options(immediate).await {
            Ok(transaction) => transaction,
            Err(cause) => {
                group.fail(&cause.into());
                self.reconnect().await;
                return None;
            }
        };
        let staged = match stage(&transaction, &group.appends).await {
            Ok(staged) => staged,
            Err(error) => {
                drop(transaction);
                self.reconnect().await;
                if group.appends.len() + group.borrowers.len() > 1 {
                    return Some(group);
                }
                group.fail(&error);
                return None;
            }
        };
        if finish(transaction, group, staged).await.is_err() {
            self.reconnect().await;
        }
        None
    }

    /// After a fault such as a full disk, SQLite may have ended the transaction without the driver knowing. A
    /// new connection has a known state.
    async fn reconnect(&mut self) {
        let old = std::mem::replace(&mut self.connection, self.target.pool(1));
        if let Err(error) = old.close().await {
            tracing::warn!(%error, "the writer's connection did not close cleanly");
        }
    }
}

async fn finish(transaction: DatabaseTransaction, group: Group, staged: Staged) -> Result<()> {
    let mut waiting = Vec::new();
    let mut outcome = Ok(());
    for borrower in group.borrowers {
        match &outcome {
            Ok(()) => outcome = lend(&transaction, borrower, &mut waiting).await,
            Err(error) => drop(borrower.send(Err(error.clone()))),
        }
    }
    if outcome.is_ok() {
        outcome = transaction.commit().await.map_err(Error::from);
    }
    match &outcome {
        Ok(()) => staged.committed(group.appends),
        Err(error) => group.appends.into_iter().for_each(|append| append.fail(error.clone())),
    }
    for report in waiting {
        report.send(outcome.clone()).ok();
    }
    outcome
}

async fn lend(
    transaction: &DatabaseTransaction,
    borrower: Borrower,
    waiting: &mut Vec<oneshot::Sender<Result<()>>>,
) -> Result<()> {
    let savepoint = match transaction.begin().await {
        Ok(savepoint) => Arc::new(savepoint),
        Err(cause) => {
            let error = Error::from(cause);
            borrower.send(Err(error.clone())).ok();
            return Err(error);
        }
    };
    let (keep, kept) = oneshot::channel();
    // If the borrower has gone, the loan is dropped here, which asks for a rollback.
    drop(borrower.send(Ok(Loan { savepoint: savepoint.clone(), keep })));
    let report = kept.await;
    let savepoint = Arc::into_inner(savepoint)
        .ok_or_else(|| Code::Internal.because("A transaction outlived its loan."))?;
    match report {
        Ok(report) => {
            waiting.push(report);
            Ok(savepoint.commit().await?)
        }
        Err(_) => {
            savepoint.rollback().await?;
            // A full disk makes SQLite undo the whole group. The driver then reports success for
            // this rollback and for the commit, but releasing its savepoint fails.
            transaction.execute_unprepared("RELEASE _sqlx_savepoint_1").await?;
            Ok(())
        }
    }
}
