//! How many bytes the database takes, and a range of a log in it.

use std::ops::Range;
use std::path::Path;

use belfry_entity::message::{Column, Entity};
use sea_orm::sea_query::Expr;
use sea_orm::{
    ColumnTrait, ConnectionTrait, DatabaseConnection, DbBackend, EntityTrait, QueryFilter, QuerySelect,
    Statement,
};

use super::Store;
use super::connect::wal_path;
use crate::model::{Code, Error, Result, TopicId};

/// On SQLite that is the file with its write-ahead log, and needs no query.
pub(crate) async fn database_bytes(db: &DatabaseConnection) -> Result<u64> {
    if db.get_database_backend() == DbBackend::Sqlite {
        return file_bytes(db.get_sqlite_connection_pool().connect_options().get_filename());
    }
    let size = Statement::from_string(DbBackend::Postgres, "SELECT pg_database_size(current_database())");
    let row = db.query_one_raw(size).await?.ok_or_else(|| Error::damaged("size"))?;
    Ok(row.try_get_by_index::<i64>(0)? as u64)
}

fn file_bytes(file: &Path) -> Result<u64> {
    let failed = |cause| Code::Internal.because("The database's size cannot be read.").caused_by(cause);
    // The log is there only while the database is open.
    let logged = wal_path(file).metadata().map_or(0, |log| log.len());
    Ok(file.metadata().map_err(failed)?.len() + logged)
}

/// The stored size of the messages at these positions of a SQL log.
pub(crate) async fn message_bytes(store: &Store, topic: TopicId, positions: Range<u64>) -> Result<u64> {
    let sum = Entity::find()
        .select_only()
        .expr(Expr::cust("sum(length(body))"))
        .filter(Column::TopicId.eq(topic.0))
        .filter(Column::Position.gte(positions.start as i64))
        .filter(Column::Position.lt(positions.end as i64));
    Ok(sum.into_tuple::<Option<i64>>().one(&store.read).await?.flatten().unwrap_or(0) as u64)
}
