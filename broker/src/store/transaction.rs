//! A write transaction: its own on PostgreSQL, a savepoint lent by the writer on SQLite.

use std::ops::Deref;
use std::sync::Arc;

use sea_orm::{
    ConnectionTrait, DatabaseConnection, DatabaseTransaction, DbBackend, Statement, TransactionTrait,
};
use tokio::sync::oneshot;

use super::{Job, Store};
use crate::{Error, Result};

/// Dropping it rolls it back.
pub(crate) enum Transaction {
    Direct(DatabaseTransaction),
    Borrowed(Loan),
}

pub(crate) struct Loan {
    // Declared first, so it is dropped before the writer hears that the loan has ended.
    pub(super) savepoint: Arc<DatabaseTransaction>,
    /// Takes the sender on which the group's commit is reported. Dropped, it means "roll back".
    pub(super) keep: oneshot::Sender<oneshot::Sender<Result<()>>>,
}

impl Transaction {
    pub(super) async fn direct(pool: &DatabaseConnection) -> Result<Self> {
        Ok(Self::Direct(pool.begin().await?))
    }

    pub(super) async fn borrowed(store: &Store) -> Result<Self> {
        let (lend, loan) = oneshot::channel();
        store.submit(Job::Lend(lend)).await?;
        Ok(Self::Borrowed(loan.await.map_err(|_| Error::stopping())??))
    }

    /// Excludes every other transaction that locks the same name, until this one ends. It guards
    /// rows that may not exist yet.
    pub async fn lock(&self, name: &str) -> Result<()> {
        if let Self::Direct(transaction) = self {
            let sql = "SELECT pg_advisory_xact_lock(hashtextextended($1, 0))";
            let lock = Statement::from_sql_and_values(DbBackend::Postgres, sql, [name.into()]);
            transaction.execute_raw(lock).await?;
        }
        Ok(())
    }

    /// Returns once the writes are on disk.
    pub async fn commit(self) -> Result<()> {
        match self {
            Self::Direct(transaction) => Ok(transaction.commit().await?),
            Self::Borrowed(Loan { savepoint, keep }) => {
                drop(savepoint);
                let (report, outcome) = oneshot::channel();
                keep.send(report).map_err(|_| Error::stopping())?;
                outcome.await.map_err(|_| Error::stopping())?
            }
        }
    }
}

impl Deref for Transaction {
    type Target = DatabaseTransaction;

    fn deref(&self) -> &DatabaseTransaction {
        match self {
            Self::Direct(transaction) => transaction,
            Self::Borrowed(loan) => &loan.savepoint,
        }
    }
}
