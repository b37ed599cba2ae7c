//! Moving a stopped SQLite installation to PostgreSQL.
//!
//! The tables and columns are read from the databases themselves, so no later migration can be left out.
//! Encrypted values are copied as they are, and open with the same master key.

use std::path::Path;

use sea_orm::sea_query::{Expr, Query};
use sea_orm::{
    ConnectionTrait, DatabaseConnection, DatabaseTransaction, QueryResult, Statement, TransactionTrait, Value,
};

use super::Database;
use super::connect::Target;
use super::migrate::migrate;
use crate::model::{Code, Error, Result, random_token};

/// Few, since a row may be a message of several MiB.
const ROWS_AT_ONCE: usize = 64;

/// Receives the progress of a copy.
pub trait CopyProgress {
    fn started(&mut self, rows: u64);
    fn advanced(&mut self, table: &str, rows: u64);
}

struct Column {
    name: String,
    kind: String,
    /// It draws its values from a sequence.
    generated: bool,
}

/// Copies everything in one transaction, into a database that holds nothing of Belfry's yet.
/// Returns each table's rows, which have been counted on both sides.
pub async fn copy_database(
    sqlite: &Path,
    postgres_url: &str,
    progress: &mut impl CopyProgress,
) -> Result<Vec<(String, u64)>> {
    if !sqlite.is_file() {
        return Err(Error::invalid(format!("There is no database at {}.", sqlite.display())));
    }
    let source = open_migrated(Database::Sqlite(sqlite.into())).await?;
    let target = open_migrated(Database::Postgres(postgres_url.into())).await?;
    let transaction = target.begin().await?;
    // Counting a large source leaves this side idle for long.
    transaction.execute_unprepared("SET LOCAL idle_in_transaction_session_timeout = 0").await?;
    let tables = "SELECT name FROM sqlite_master WHERE type = 'table' \
                  AND name NOT LIKE 'sqlite_%' AND name <> 'seaql_migrations' ORDER BY name";
    let mut counts = Vec::new();
    for row in query(&source, tables.into()).await? {
        let table: String = row.try_get_by_index(0)?;
        transaction.execute_unprepared(&format!(r#"LOCK TABLE "{table}""#)).await?;
        if count(&transaction, &table).await? > 0 {
            return Err(Code::WrongState.because(format!(
                "The PostgreSQL database is in use: its table `{table}` has rows. Copy into a new one."
            )));
        }
        counts.push((count(&source, &table).await?, table));
    }
    progress.started(counts.iter().map(|(rows, _)| rows).sum());
    for (expected, table) in &counts {
        copy_table(&source, &transaction, table, progress).await?;
        let copied = count(&transaction, table).await?;
        if copied != *expected {
            return Err(Code::Internal.because(format!(
                "The table `{table}` had {expected} rows, but {copied} arrived. Nothing was kept."
            )));
        }
    }
    transaction.commit().await?;
    source.close().await?;
    target.close().await?;
    Ok(counts.into_iter().map(|(rows, table)| (table, rows)).collect())
}

async fn open_migrated(database: Database) -> Result<DatabaseConnection> {
    let target = Target::open(&database, &random_token(12)).await?;
    migrate(&target).await?;
    Ok(target.pool(2))
}

async fn copy_table(
    source: &DatabaseConnection,
    target: &DatabaseTransaction,
    table: &str,
    progress: &mut impl CopyProgress,
) -> Result<()> {
    let columns = columns(target, table).await?;
    let mut after = i64::MIN;
    loop {
        let page = format!(
            r#"SELECT rowid AS source_row, * FROM "{table}" WHERE rowid > {after} ORDER BY rowid LIMIT {ROWS_AT_ONCE}"#
        );
        let rows = query(source, page).await?;
        let Some(last) = rows.last() else { break };
        after = last.try_get("", "source_row")?;
        let mut insert = Query::insert();
        insert.into_table(table.to_owned()).columns(columns.iter().map(|column| column.name.clone()));
        for row in &rows {
            let values = columns.iter().map(|column| column.read(row).map(Expr::value));
            insert
                .values(values.collect::<Result<Vec<_>>>()?)
                .map_err(|cause| Error::damaged("row").caused_by(cause))?;
        }
        target.execute(&insert).await?;
        progress.advanced(table, rows.len() as u64);
    }
    for Column { name, .. } in columns.iter().filter(|column| column.generated) {
        let resume = format!(
            r#"SELECT setval(pg_get_serial_sequence('{table}', '{name}'), max("{name}")) FROM "{table}""#
        );
        target.execute_unprepared(&resume).await?;
    }
    Ok(())
}

async fn columns(target: &DatabaseTransaction, table: &str) -> Result<Vec<Column>> {
    let columns = format!(
        "SELECT column_name::text, data_type::text, \
                pg_get_serial_sequence('{table}', column_name) IS NOT NULL \
         FROM information_schema.columns WHERE table_schema = current_schema() AND table_name = '{table}'"
    );
    let column = |row: QueryResult| {
        Ok(Column {
            name: row.try_get_by_index(0)?,
            kind: row.try_get_by_index(1)?,
            generated: row.try_get_by_index(2)?,
        })
    };
    query(target, columns).await?.into_iter().map(column).collect()
}

impl Column {
    fn read(&self, row: &QueryResult) -> Result<Value> {
        Ok(match &*self.kind {
            "bigint" => row.try_get::<Option<i64>>("", &self.name)?.into(),
            "integer" => row.try_get::<Option<i32>>("", &self.name)?.into(),
            "boolean" => row.try_get::<Option<bool>>("", &self.name)?.into(),
            "text" => row.try_get::<Option<String>>("", &self.name)?.into(),
            "bytea" => row.try_get::<Option<Vec<u8>>>("", &self.name)?.into(),
            other => {
                return Err(Code::Internal.because(format!("A column of type {other} cannot be copied.")));
            }
        })
    }
}

async fn count(database: &impl ConnectionTrait, table: &str) -> Result<u64> {
    let rows = query(database, format!(r#"SELECT count(*) FROM "{table}""#)).await?;
    Ok(rows.first().ok_or_else(|| Error::damaged("count"))?.try_get_by_index::<i64>(0)? as u64)
}

async fn query(database: &impl ConnectionTrait, sql: String) -> Result<Vec<QueryResult>> {
    Ok(database.query_all_raw(Statement::from_string(database.get_database_backend(), sql)).await?)
}
