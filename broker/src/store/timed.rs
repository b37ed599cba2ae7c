//! A time limit on each statement sent to PostgreSQL.
//!
//! The driver has none, and sets no TCP keepalive. So a statement whose server vanished without
//! closing the connection would wait for ever, and with it the task that made it. A statement is also
//! given up as soon as its server is known to be lost.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use sea_orm::{ConnectionTrait, DbBackend, DbErr, ExecResult, QueryResult, RuntimeErr, Statement};

use super::DATABASE_TIMEOUT;
use super::postgres::{Epoch, Primary};
use crate::model::Result;

/// A statement in a transaction may change a whole history, or wait for one that does.
const WRITE_TIMEOUT: Duration = Duration::from_mins(2);

#[derive(Clone)]
pub(crate) struct Timed<C> {
    pub connection: Arc<C>,
    scope: Scope,
}

#[derive(Clone)]
enum Scope {
    Sqlite,
    Pool(Arc<Primary>),
    /// A transaction's connection belongs to the epoch in which it began.
    Transaction(Arc<Epoch>),
}

impl<C: ConnectionTrait + Send> Timed<C> {
    pub(super) fn pool(connection: C, primary: Option<Arc<Primary>>) -> Self {
        Self { connection: connection.into(), scope: primary.map_or(Scope::Sqlite, Scope::Pool) }
    }

    pub(super) fn transaction(connection: Arc<C>, epoch: Option<Arc<Epoch>>) -> Self {
        Self { connection, scope: epoch.map_or(Scope::Sqlite, Scope::Transaction) }
    }

    /// None on SQLite.
    pub fn epoch(&self) -> Option<Arc<Epoch>> {
        match &self.scope {
            Scope::Sqlite => None,
            Scope::Pool(primary) => Some(primary.epoch()),
            Scope::Transaction(epoch) => Some(epoch.clone()),
        }
    }

    pub async fn run<T>(&self, call: impl Future<Output = Result<T, DbErr>>) -> Result<T, DbErr> {
        let limit = if matches!(self.scope, Scope::Pool(_)) { DATABASE_TIMEOUT } else { WRITE_TIMEOUT };
        during(self.epoch().as_deref(), limit, call).await
    }
}

/// Gives `call` up after `limit`, or when the epoch ends. Without an epoch it has all the time it needs.
pub(super) async fn during<T>(
    epoch: Option<&Epoch>,
    limit: Duration,
    call: impl Future<Output = Result<T, DbErr>>,
) -> Result<T, DbErr> {
    let Some(epoch) = epoch else { return call.await };
    let lost = || DbErr::Conn(RuntimeErr::Internal("the connection to the primary was lost".into()));
    epoch.ended.run_until_cancelled(within(limit, call)).await.ok_or_else(lost)?
}

pub(crate) async fn within<T>(
    limit: Duration,
    call: impl Future<Output = Result<T, DbErr>>,
) -> Result<T, DbErr> {
    let silent = |_| DbErr::Conn(RuntimeErr::Internal(format!("no answer in {} s", limit.as_secs())));
    tokio::time::timeout(limit, call).await.map_err(silent)?
}

#[async_trait]
impl<C: ConnectionTrait + Send> ConnectionTrait for Timed<C> {
    fn get_database_backend(&self) -> DbBackend {
        self.connection.get_database_backend()
    }

    async fn execute_raw(&self, statement: Statement) -> Result<ExecResult, DbErr> {
        self.run(self.connection.execute_raw(statement)).await
    }

    async fn execute_unprepared(&self, sql: &str) -> Result<ExecResult, DbErr> {
        self.run(self.connection.execute_unprepared(sql)).await
    }

    async fn query_one_raw(&self, statement: Statement) -> Result<Option<QueryResult>, DbErr> {
        self.run(self.connection.query_one_raw(statement)).await
    }

    async fn query_all_raw(&self, statement: Statement) -> Result<Vec<QueryResult>, DbErr> {
        self.run(self.connection.query_all_raw(statement)).await
    }
}
