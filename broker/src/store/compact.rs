//! Rewriting a database without its free space. Each rewrite is one transaction, so it may be interrupted.

use sea_orm::{ConnectionTrait, DatabaseConnection, DbBackend, Statement};

use super::database_bytes;
use crate::model::{Code, Error, Result};

/// The tables that can grow large, or that hold addresses. The database may have other programs' too.
const TABLES: [&str; 17] = [
    "api_keys",
    "attempts",
    "changes",
    "dead_letters",
    "deliveries",
    "events",
    "held_messages",
    "log_heads",
    "notices",
    "progress",
    "progress_blocks",
    "records",
    "settlements",
    "subscriptions",
    "topics",
    "unsubscribe_links",
    // Last, so that it has the disk space that the others free.
    "messages",
];

/// A node renews its node lease every second, and the others consider it dead after ten.
const LIVE_NODE: &str =
    "SELECT name FROM nodes WHERE seen_at > (extract(epoch FROM clock_timestamp()) - 10) * 1000000";

/// Returns the database's size in bytes, before and after.
pub(super) async fn compact(db: &DatabaseConnection) -> Result<(u64, u64)> {
    let before = database_bytes(db).await?;
    match db.get_database_backend() {
        DbBackend::Postgres => compact_postgres(db).await?,
        _ => compact_sqlite(db).await?,
    }
    Ok((before, database_bytes(db).await?))
}

async fn compact_sqlite(db: &DatabaseConnection) -> Result<()> {
    let options = db.get_sqlite_connection_pool().connect_options();
    // The copy belongs on the data's own disk: the system's temporary folder may be small, or in memory.
    let folder = options.get_filename().parent().and_then(|folder| folder.to_str()).unwrap_or_default();
    let vacuum = format!("PRAGMA temp_store_directory = '{}'; VACUUM", folder.replace('\'', "''"));
    db.execute_unprepared(&vacuum).await.map_err(failed)?;
    let checkpoint = Statement::from_string(DbBackend::Sqlite, "PRAGMA wal_checkpoint(TRUNCATE)");
    let row = db.query_one_raw(checkpoint).await.map_err(failed)?.ok_or_else(|| Error::damaged("log"))?;
    if row.try_get_by_index::<i64>(0)? != 0 {
        return Err(Code::WrongState.because(
            "Another program, such as a backup, is reading the database. Try again when it is done.",
        ));
    }
    Ok(())
}

async fn compact_postgres(db: &DatabaseConnection) -> Result<()> {
    let first = async |sql: String| -> Result<Option<String>> {
        let row = db.query_one_raw(Statement::from_string(DbBackend::Postgres, sql)).await?;
        Ok(row.map(|row| row.try_get_by_index(0)).transpose()?)
    };
    if let Some(node) = first(LIVE_NODE.into()).await? {
        return Err(Code::WrongState.because(format!(
            "The node {node} is running, and compacting would lock it out of each table. Stop every node."
        )));
    }
    // PostgreSQL skips a table of another role's with only a warning.
    let foreign = format!(
        "SELECT relname::text FROM pg_class, pg_database \
         WHERE pg_class.oid = ANY('{{{}}}'::regclass[]) AND datname = current_database() \
           AND NOT pg_has_role(relowner, 'USAGE') AND NOT pg_has_role(datdba, 'USAGE')",
        TABLES.join(",")
    );
    if let Some(table) = first(foreign).await? {
        return Err(Code::Forbidden.because(format!(
            "Only the owner of the table `{table}` can compact it. Put that role in `database_url`."
        )));
    }
    db.execute_unprepared("SET statement_timeout = 0").await?;
    for table in TABLES {
        db.execute_unprepared(&format!("VACUUM (FULL, ANALYZE) {table}")).await.map_err(failed)?;
    }
    Ok(())
}

fn failed(cause: sea_orm::DbErr) -> Error {
    Code::Internal.because("The database cannot be compacted. Nothing is lost.").caused_by(cause)
}
