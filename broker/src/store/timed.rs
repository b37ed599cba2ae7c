//! A time limit on each statement sent to PostgreSQL.
//!
//! The driver has none, and sets no TCP keepalive. So a statement whose server vanished without
//! closing the connection would wait for ever, and with it the task that made it.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use sea_orm::{ConnectionTrait, DbBackend, DbErr, ExecResult, QueryResult, RuntimeErr, Statement};

use super::DATABASE_TIMEOUT;
use crate::model::Result;

/// A statement in a transaction may change a whole history, or wait for one that does.
const WRITE_TIMEOUT: Duration = Duration::from_mins(2);

#[derive(Clone)]
pub(crate) struct Timed<C> {
    pub connection: Arc<C>,
    limit: Duration,
}

impl<C: ConnectionTrait + Send> Timed<C> {
    pub fn pool(connection: C) -> Self {
        Self { connection: connection.into(), limit: DATABASE_TIMEOUT }
    }

    pub fn transaction(connection: Arc<C>) -> Self {
        Self { connection, limit: WRITE_TIMEOUT }
    }

    pub async fn run<T>(&self, call: impl Future<Output = Result<T, DbErr>>) -> Result<T, DbErr> {
        match self.get_database_backend() {
            DbBackend::Postgres => within(self.limit, call).await,
            _ => call.await,
        }
    }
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
