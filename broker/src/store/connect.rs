//! Opening a database, and its pools of connections.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use sea_orm::DatabaseConnection;
use sea_orm::sqlx::pool::PoolOptions;
use sea_orm::sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use sea_orm::sqlx::{self, ConnectOptions};

use super::Timed;
use super::migrate::migrate;
use super::postgres::{self, Primary, Watcher};
use crate::model::{Error, Result};

/// How long a request waits for a connection before it is told to try again.
const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(5);
/// 12 MB, as SQLite writes it. A batch of new subscriptions changes more pages than the usual 2 MB hold, and those
/// that do not fit are written twice.
const WRITER_CACHE: &str = "-12000";
/// As many as PgBouncer's default pool holds.
pub(crate) const DEFAULT_CONNECTIONS: u32 = 20;
/// With this many, each pool has two connections.
const FEWEST_CONNECTIONS: u32 = 9;
/// The writer's, the watcher's, and the one that listens to other nodes.
const SINGLE_CONNECTIONS: u32 = 3;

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
    pub read: Timed<DatabaseConnection>,
    pub direct: Option<Timed<DatabaseConnection>>,
    /// For renewing the node lease and reading changes.
    pub cluster: Option<Timed<DatabaseConnection>>,
    pub watcher: Option<Watcher>,
    pub writer: Target,
}

/// Where pools connect to.
#[derive(Clone)]
#[expect(clippy::large_enum_variant, reason = "a process has only a few")]
pub(crate) enum Target {
    Sqlite(SqliteConnectOptions),
    Postgres(Arc<Primary>),
}

impl Target {
    /// For a short piece of work, which does not follow a fail-over.
    pub async fn open(database: &Database, node: &str) -> Result<Self> {
        match database {
            Database::Sqlite(path) => Ok(Self::sqlite(path)),
            Database::Postgres(url) => {
                let (primary, found) = Primary::connect(url, node).await?;
                found.close().await;
                Ok(Self::Postgres(primary))
            }
        }
    }

    fn sqlite(path: &Path) -> Self {
        Self::Sqlite(Self::sqlite_options(path))
    }

    fn sqlite_options(path: &Path) -> SqliteConnectOptions {
        SqliteConnectOptions::new()
            .filename(path)
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            // On macOS a plain fsync does not flush the disk's cache.
            .pragma("fullfsync", "on")
            // Each row count of an insert is a separate statement, for both the shortcut and the ordinary
            // commit.
            .statement_cache_capacity(160)
            .pragma("journal_size_limit", (8 << 20).to_string())
            .disable_statement_logging()
    }

    pub fn primary(&self) -> Option<&Arc<Primary>> {
        match self {
            Self::Sqlite(_) => None,
            Self::Postgres(primary) => Some(primary),
        }
    }

    /// A pool that connects on first use.
    pub fn pool(&self, size: u32) -> DatabaseConnection {
        let mut pool: DatabaseConnection = match self {
            Self::Sqlite(options) => sized::<sqlx::Sqlite>(size)
                .idle_timeout(None)
                .max_lifetime(None)
                .connect_lazy_with(options.clone())
                .into(),
            Self::Postgres(primary) => postgres::pool(primary, sized(size)).into(),
        };
        pool.set_metric_callback(|_| _ = QUERIES.fetch_add(1, Relaxed));
        pool
    }
}

fn sized<D: sqlx::Database>(size: u32) -> PoolOptions<D> {
    PoolOptions::new().max_connections(size).acquire_timeout(ACQUIRE_TIMEOUT).test_before_acquire(false)
}

impl Connections {
    /// Migrates the database. To PostgreSQL, no more than `most` connections are ever open together.
    pub async fn open(database: &Database, node: &str, most: u32) -> Result<Self> {
        let url = match database {
            Database::Postgres(url) => url,
            Database::Sqlite(path) => {
                let writer = Target::sqlite(path);
                migrate(&writer).await?;
                let read = Timed::pool(writer.pool(4), None);
                let writer = Target::Sqlite(Target::sqlite_options(path).pragma("cache_size", WRITER_CACHE));
                return Ok(Self { read, direct: None, cluster: None, watcher: None, writer });
            }
        };
        if most < FEWEST_CONNECTIONS {
            return Err(Error::invalid(format!(
                "A node needs {FEWEST_CONNECTIONS} database connections or more."
            )));
        }
        let (primary, found) = Primary::connect(url, node).await?;
        let (writer, mut watcher) = (Target::Postgres(primary.clone()), Watcher::new(primary.clone(), found));
        migrate(&writer).await?;
        let mut pool = |size| {
            let pool = writer.pool(size);
            watcher.redirects(&pool);
            Timed::pool(pool, Some(primary.clone()))
        };
        let for_cluster = if most < 12 { 2 } else { 3 };
        let rest = most - SINGLE_CONNECTIONS - for_cluster;
        let (read, direct, cluster) = (pool(rest - rest / 2), pool(rest / 2), pool(for_cluster));
        Ok(Self { read, direct: Some(direct), cluster: Some(cluster), watcher: Some(watcher), writer })
    }
}
