//! Opening a database and bringing its schema up to date.

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use belfry_migration::{Migrator, MigratorTrait};
use sea_orm::sqlx::ConnectOptions;
use sea_orm::sqlx::pool::PoolOptions;
use sea_orm::sqlx::postgres::PgConnectOptions;
use sea_orm::sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use sea_orm::{ConnectionTrait, DatabaseConnection, DbBackend, Statement, TransactionTrait};

use crate::{Code, Error, Result};

/// How long a request waits for a connection before it is told to try again.
const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(5);
/// Spells "belfry", and names the PostgreSQL advisory lock that orders migrations.
const MIGRATION_LOCK: i64 = 0x6265_6c66_7279;

/// A commit must be on disk whatever the server's default, and a node that freezes inside a
/// transaction must lose its locks even if no other is there to evict it.
const POSTGRES_SESSION: &str = "
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';
    SET idle_in_transaction_session_timeout = '30s'";

/// What a node's connections are called, so that others can end them.
pub(crate) fn connection_name(node: &str) -> String {
    format!("belfry {node}")
}

static QUERIES: AtomicU64 = AtomicU64::new(0);

/// How many statements this process has sent to its database, apart from those that begin and end
/// transactions.
pub fn database_queries() -> u64 {
    QUERIES.load(Relaxed)
}

#[derive(Clone)]
pub enum Database {
    Sqlite(PathBuf),
    /// A `postgres://` URL.
    Postgres(String),
}

pub(crate) struct Connections {
    pub read: DatabaseConnection,
    pub direct: Option<DatabaseConnection>,
    pub writer: Target,
}

/// Where pools connect to.
#[derive(Clone)]
pub(crate) enum Target {
    Sqlite(SqliteConnectOptions),
    Postgres(PgConnectOptions),
}

impl Target {
    pub fn new(database: &Database, node: &str) -> Result<Self> {
        Ok(match database {
            Database::Sqlite(path) => Self::Sqlite(
                SqliteConnectOptions::new()
                    .filename(path)
                    .create_if_missing(true)
                    .journal_mode(SqliteJournalMode::Wal)
                    .synchronous(SqliteSynchronous::Full)
                    .pragma("journal_size_limit", (64 << 20).to_string())
                    .disable_statement_logging(),
            ),
            Database::Postgres(url) => Self::Postgres(
                url.parse::<PgConnectOptions>()
                    .map_err(|cause| Error::invalid("The database URL is not valid.").caused_by(cause))?
                    .application_name(&connection_name(node))
                    .disable_statement_logging(),
            ),
        })
    }

    /// A pool that connects on first use.
    pub fn pool(&self, size: u32) -> DatabaseConnection {
        fn sized<D: sea_orm::sqlx::Database>(size: u32) -> PoolOptions<D> {
            PoolOptions::new().max_connections(size).acquire_timeout(ACQUIRE_TIMEOUT)
        }
        let mut pool: DatabaseConnection = match self {
            Self::Sqlite(options) => sized::<sea_orm::sqlx::Sqlite>(size)
                .test_before_acquire(false)
                .idle_timeout(None)
                .max_lifetime(None)
                .connect_lazy_with(options.clone())
                .into(),
            Self::Postgres(options) => sized::<sea_orm::sqlx::Postgres>(size)
                .after_connect(|connection, _| {
                    Box::pin(async move {
                        sea_orm::sqlx::raw_sql(POSTGRES_SESSION).execute(connection).await.map(drop)
                    })
                })
                .connect_lazy_with(options.clone())
                .into(),
        };
        pool.set_metric_callback(|_| _ = QUERIES.fetch_add(1, Relaxed));
        pool
    }
}

impl Connections {
    pub async fn open(database: &Database, node: &str) -> Result<Self> {
        let target = Target::new(database, node)?;
        let first = target.pool(1);
        let migrated = migrate(&first).await;
        first.close().await?;
        migrated?;
        Ok(match target {
            Target::Sqlite(_) => Self { read: target.pool(4), direct: None, writer: target },
            Target::Postgres(_) => {
                Self { read: target.pool(8), direct: Some(target.pool(8)), writer: target }
            }
        })
    }
}

/// Applies all missing migrations in one transaction, so a crash leaves none half done.
async fn migrate(database: &DatabaseConnection) -> Result<()> {
    let unusable = |cause| Code::Unavailable.because("The database cannot be opened.").caused_by(cause);
    let backend = database.get_database_backend();
    let transaction = database.begin().await.map_err(unusable)?;
    if backend == DbBackend::Postgres {
        let lock = format!("SELECT pg_advisory_xact_lock({MIGRATION_LOCK})");
        transaction.execute_raw(Statement::from_string(backend, lock)).await?;
    }
    Migrator::install(&transaction).await.map_err(unusable)?;
    let known = Migrator::migrations();
    for applied in Migrator::get_migration_models(&transaction).await? {
        if !known.iter().any(|migration| migration.name() == applied.version) {
            return Err(Code::WrongState.because(format!(
                "The database was written by a newer Belfry: it has the migration `{}`. \
                 Run that version or a later one.",
                applied.version
            )));
        }
    }
    Migrator::up(&transaction, None).await?;
    Ok(transaction.commit().await?)
}
