//! Opening a database and bringing its schema up to date.

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use belfry_migration::{Migrator, MigratorTrait};
use sea_orm::sqlx::pool::PoolOptions;
use sea_orm::sqlx::postgres::{PgConnectOptions, PgPool};
use sea_orm::sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use sea_orm::sqlx::{self, ConnectOptions, Connection};
use sea_orm::{ConnectionTrait, DatabaseConnection, DbBackend, Statement, TransactionTrait};

use crate::model::{Code, Error, Result};

/// How long a request waits for a connection before it is told to try again.
const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(5);
/// A PostgreSQL connection that has rested for longer is tried before it is used.
const PING_AFTER_IDLE: Duration = Duration::from_millis(100);
/// Spells "belfry", and names the PostgreSQL advisory lock that orders migrations.
const MIGRATION_LOCK: i64 = 0x6265_6c66_7279;

/// Whatever the server's defaults, a commit must be on disk, and a read after a lock must see what
/// its last holder wrote. A node that freezes inside a transaction must lose its locks even if no
/// other is there to evict it.
const POSTGRES_SESSION: &str = "
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';
    SET default_transaction_isolation = 'read committed';
    SET idle_in_transaction_session_timeout = '30s'";

/// What a node's connections are called, so that others can end them.
pub(crate) fn connection_name(node: &str) -> String {
    format!("belfry {node}")
}

/// The write-ahead log that SQLite keeps beside a database file.
pub(super) fn wal_path(database: &Path) -> PathBuf {
    let mut path = database.as_os_str().to_owned();
    path.push("-wal");
    path.into()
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
                    // On macOS a plain fsync stops short of the disk.
                    .pragma("fullfsync", "on")
                    // Each number of messages in an insert is a statement, on two paths.
                    .statement_cache_capacity(160)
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
        let mut pool: DatabaseConnection = match self {
            Self::Sqlite(options) => sized::<sqlx::Sqlite>(size)
                .idle_timeout(None)
                .max_lifetime(None)
                .connect_lazy_with(options.clone())
                .into(),
            Self::Postgres(options) => postgres_pool(options, size).into(),
        };
        pool.set_metric_callback(|_| _ = QUERIES.fetch_add(1, Relaxed));
        pool
    }
}

fn sized<D: sqlx::Database>(size: u32) -> PoolOptions<D> {
    PoolOptions::new().max_connections(size).acquire_timeout(ACQUIRE_TIMEOUT).test_before_acquire(false)
}

fn postgres_pool(options: &PgConnectOptions, size: u32) -> PgPool {
    let pool = sized::<sqlx::Postgres>(size)
        .after_connect(|connection, _| {
            Box::pin(async move { sqlx::raw_sql(POSTGRES_SESSION).execute(connection).await.map(drop) })
        })
        .before_acquire(|connection, state| {
            Box::pin(async move {
                if state.idle_for > PING_AFTER_IDLE {
                    connection.ping().await?;
                }
                Ok(true)
            })
        });
    // The pool's own ping on release has no time limit, so a silent connection would keep its place
    // until the kernel gave up. The writer replaces its pool of one instead.
    let pool = pool.after_release(move |connection, _| {
        Box::pin(async move {
            if size > 1 {
                let answer = tokio::time::timeout(ACQUIRE_TIMEOUT, connection.ping()).await;
                answer.map_err(|_| sqlx::Error::PoolTimedOut)??;
            }
            Ok(true)
        })
    });
    pool.connect_lazy_with(options.clone())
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
        let row = transaction.query_one_raw(Statement::from_string(backend, "SHOW server_encoding")).await?;
        let encoding: String = row.map(|row| row.try_get_by_index(0)).transpose()?.unwrap_or_default();
        if !["UTF8", "SQL_ASCII"].contains(&&*encoding) {
            return Err(Code::WrongState.because(format!(
                "The database's encoding is {encoding}, which cannot hold all text. \
                 Create it with ENCODING 'UTF8'."
            )));
        }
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
