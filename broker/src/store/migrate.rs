//! Bringing a database's schema up to date.

use belfry_migration::{Migrator, MigratorTrait};
use sea_orm::{
    ConnectionTrait, DatabaseConnection, DatabaseTransaction, DbBackend, DbErr, RuntimeErr, Statement,
    TransactionTrait,
};

use super::connect::{Database, Target};
use crate::model::{Code, Error, Result, random_token};

/// Spells "belfry", and names the PostgreSQL advisory lock that orders migrations.
const MIGRATION_LOCK: i64 = 0x6265_6c66_7279;
const INSUFFICIENT_PRIVILEGE: &str = "42501";

/// Applies the migrations that the database lacks, and gives their names. A server does the same when it
/// starts, if its database role may.
pub async fn migrate_database(database: &Database) -> Result<Vec<String>> {
    migrate(&Target::open(database, &random_token(12)).await?).await
}

pub(super) async fn migrate(target: &Target) -> Result<Vec<String>> {
    let connection = target.pool(1);
    let applied = apply_missing(&connection).await;
    connection.close().await?;
    applied
}

/// Uses one transaction, so a crash leaves no migration half done. With none missing, it only reads.
async fn apply_missing(database: &DatabaseConnection) -> Result<Vec<String>> {
    let transaction = database.begin().await.map_err(unusable)?;
    if database.get_database_backend() == DbBackend::Postgres {
        transaction.execute_unprepared(&format!("SELECT pg_advisory_xact_lock({MIGRATION_LOCK})")).await?;
        let encoding = texts(&transaction, "SHOW server_encoding").await?.concat();
        if !["UTF8", "SQL_ASCII"].contains(&&*encoding) {
            return Err(Code::WrongState.because(format!(
                "The database's encoding is {encoding}, which cannot hold all text. \
                 Create it with ENCODING 'UTF8'."
            )));
        }
    }
    let applied = applied(&transaction).await.map_err(unusable)?;
    let mut missing: Vec<String> = Migrator::migrations().iter().map(|known| known.name().into()).collect();
    if let Some(unknown) = applied.iter().find(|name| !missing.contains(name)) {
        return Err(Code::WrongState.because(format!(
            "The database was written by a newer Belfry: it has the migration `{unknown}`. \
             Run that version or a later one."
        )));
    }
    missing.retain(|name| !applied.contains(name));
    if !missing.is_empty() {
        Migrator::up(&transaction, None).await.map_err(not_migrated)?;
    }
    transaction.commit().await?;
    Ok(missing)
}

async fn applied(transaction: &DatabaseTransaction) -> Result<Vec<String>, DbErr> {
    let table = match transaction.get_database_backend() {
        DbBackend::Postgres => {
            "SELECT tablename::text FROM pg_tables \
             WHERE tablename = 'seaql_migrations' AND schemaname = current_schema()"
        }
        _ => "SELECT name FROM sqlite_schema WHERE name = 'seaql_migrations'",
    };
    if texts(transaction, table).await?.is_empty() {
        return Ok(Vec::new());
    }
    texts(transaction, "SELECT version FROM seaql_migrations").await
}

async fn texts(transaction: &DatabaseTransaction, sql: &str) -> Result<Vec<String>, DbErr> {
    let rows = transaction.query_all_raw(Statement::from_string(transaction.get_database_backend(), sql));
    rows.await?.iter().map(|row| row.try_get_by_index(0)).collect()
}

fn unusable(cause: DbErr) -> Error {
    Code::Unavailable.because("The database cannot be opened.").caused_by(cause)
}

fn not_migrated(cause: DbErr) -> Error {
    let code = match &cause {
        DbErr::Exec(RuntimeErr::SqlxError(error)) | DbErr::Query(RuntimeErr::SqlxError(error)) => {
            error.as_database_error().and_then(|error| error.code())
        }
        _ => None,
    };
    let error = match code.as_deref() {
        Some(INSUFFICIENT_PRIVILEGE) => Code::Forbidden.because(
            "The database needs to be migrated, and this role may not change its tables. \
             Run `belfry migrate` with the URL of a role that may.",
        ),
        _ => Code::Unavailable.because("The database cannot be migrated."),
    };
    error.caused_by(cause)
}
