//! An operator's work on a database as a whole: copying, checking and compacting it, and changing its
//! master key.
//!
//! None of this migrates the schema or starts a task, so all but compacting is safe beside a running server.

use std::path::Path;

use belfry_entity::data_key::{Column, Entity, Model};
use sea_orm::sqlx::ConnectOptions;
use sea_orm::sqlx::sqlite::SqliteConnectOptions;
use sea_orm::{
    ColumnTrait, ConnectionTrait, DatabaseConnection, DbBackend, DbErr, EntityTrait, IntoActiveModel,
    QueryFilter, RuntimeErr, Statement,
};

use super::Database;
use super::connect::Target;
use super::connect::wal_path;
use super::data_key::{DATA_KEY_CONTEXT, unwrap_data_key};
use crate::model::{Code, Error, Result, Sealer};

/// Reading every page of a larger database would make each start slow.
const CHECKED_AT_START_BYTES: u64 = 256 << 20;

pub struct Maintenance(pub(super) DatabaseConnection);

impl Maintenance {
    /// Connects to a database that is there already.
    pub async fn open(database: &Database) -> Result<Self> {
        let target = match Target::open(database, "maintenance").await? {
            // Freed pages are wiped, so that a retired key leaves no copy of the data key behind.
            Target::Sqlite(options) => {
                Target::Sqlite(options.create_if_missing(false).pragma("secure_delete", "on"))
            }
            postgres => postgres,
        };
        let connection = target.pool(1);
        connection
            .ping()
            .await
            .map_err(|cause| Code::Unavailable.because("The database cannot be opened.").caused_by(cause))?;
        Ok(Self(connection))
    }

    /// Fails if a server must not start on this database with this key. It changes nothing: not
    /// the schema, and not even by moving a SQLite file's write-ahead log into it.
    pub async fn examine(database: &Database, key: &[u8; 32]) -> Result<()> {
        let (it, checked) = match database {
            Database::Postgres(_) => (Self::open(database).await?, Ok(())),
            Database::Sqlite(file) => {
                let (it, size) = Self::read_only(file);
                let checked = it.check_file(size <= CHECKED_AT_START_BYTES).await;
                (it, checked)
            }
        };
        let verdict = async {
            checked?;
            if it.is_set_up().await? {
                it.check_master_key(key).await?;
            }
            Ok(())
        };
        let verdict: Result<()> = verdict.await;
        verdict.and(it.close().await)
    }

    /// Fails if the file cannot be opened as Belfry's. It changes nothing, and a server may be running.
    pub async fn examine_header(file: &Path) -> Result<()> {
        let (it, _) = Self::read_only(file);
        it.check_file(false).await.and(it.close().await)
    }

    /// Also gives the size of the file and its write-ahead log together.
    pub(super) fn read_only(file: &Path) -> (Self, u64) {
        let size = |file: &Path| file.metadata().map_or(0, |file| file.len());
        let logged = size(&wal_path(file));
        // Unless it is opened as immutable, even a reader would leave a log behind.
        let options = SqliteConnectOptions::new().filename(file).read_only(true).immutable(logged == 0);
        (Self(Target::Sqlite(options.disable_statement_logging()).pool(1)), size(file) + logged)
    }

    /// Fails with `InvalidValue` if the SQLite file is damaged, or is another program's.
    async fn check_file(&self, every_page: bool) -> Result<()> {
        const OWNER: &str = "SELECT CASE WHEN count(*) = 0 OR sum(name = 'seaql_migrations') THEN 'ok' \
                             ELSE 'its tables are another program''s' END FROM sqlite_schema";
        for check in [OWNER].into_iter().chain(every_page.then_some("PRAGMA quick_check(1)")) {
            let verdict = match self.0.query_one_raw(Statement::from_string(DbBackend::Sqlite, check)).await {
                Ok(row) => row.ok_or_else(|| Error::damaged("page"))?.try_get_by_index::<String>(0)?,
                Err(cause) => damage(&cause).ok_or_else(|| {
                    Code::Unavailable.because("The database cannot be opened.").caused_by(cause)
                })?,
            };
            if verdict != "ok" {
                return Err(Error::invalid(verdict.lines().last().unwrap_or_default()));
            }
        }
        Ok(())
    }

    pub async fn close(self) -> Result<()> {
        Ok(self.0.close().await?)
    }

    /// Whether a server has ever started on it.
    pub async fn is_set_up(&self) -> Result<bool> {
        let backend = self.0.get_database_backend();
        let sql = match backend {
            DbBackend::Postgres => "SELECT 1 WHERE to_regclass('data_keys') IS NOT NULL",
            _ => "SELECT 1 FROM sqlite_schema WHERE name = 'data_keys'",
        };
        Ok(self.0.query_one_raw(Statement::from_string(backend, sql)).await?.is_some()
            && !self.wrapped_keys().await?.is_empty())
    }

    /// Writes a SQLite database, as it is at one moment, to a file that is missing or empty.
    pub async fn copy_to(&self, file: &Path) -> Result<()> {
        let file = file.to_str().ok_or_else(|| Error::invalid("The file's name must be UTF-8."))?;
        let copy = Statement::from_sql_and_values(DbBackend::Sqlite, "VACUUM INTO ?", [file.into()]);
        let failed = |cause| Code::Internal.because("The database cannot be copied.").caused_by(cause);
        self.0.execute_raw(copy).await.map(drop).map_err(failed)
    }

    /// Gives the free space back to the disk, and returns the size in bytes before and after. It would
    /// hold up every write of a server, so on PostgreSQL it fails while a node runs.
    pub async fn compact(&self) -> Result<(u64, u64)> {
        super::compact::compact(&self.0).await
    }

    /// Reads every page of a SQLite database, and fails unless it is whole and is Belfry's.
    pub async fn check_integrity(&self) -> Result<()> {
        let damaged = || Error::invalid("The database is damaged.");
        let check = Statement::from_string(DbBackend::Sqlite, "PRAGMA integrity_check(1)");
        let verdict = self.0.query_one_raw(check).await.map_err(|cause| damaged().caused_by(cause))?;
        if verdict.ok_or_else(damaged)?.try_get_by_index::<String>(0)? != "ok" {
            return Err(damaged());
        }
        if !self.is_set_up().await? {
            return Err(Error::invalid("The database is not Belfry's."));
        }
        Ok(())
    }

    /// Fails unless the key opens the database. Returns how many master keys do.
    pub async fn check_master_key(&self, key: &[u8; 32]) -> Result<usize> {
        let wrapped_keys = self.wrapped_keys().await?;
        unwrap_data_key(&wrapped_keys, key).map(|_| wrapped_keys.len())
    }

    /// Lets `new` open the database as well. So whenever a rotation is cut short, the key that the
    /// operator holds still works.
    pub async fn add_master_key(&self, current: &[u8; 32], new: &[u8; 32]) -> Result<()> {
        let wrapped_keys = self.wrapped_keys().await?;
        let (_, data_key) = unwrap_data_key(&wrapped_keys, current)?;
        let id = wrapped_keys.iter().map(|row| row.id).max().unwrap_or(0) + 1;
        let row = Model { id, wrapped: Sealer::new(new).seal(DATA_KEY_CONTEXT, &data_key)? };
        Entity::insert(row.into_active_model()).exec_without_returning(&self.0).await?;
        Ok(())
    }

    /// Stops the keys that were added before this one from opening the database, and counts them.
    /// Later ones stay, so a node that still has the old key cannot lock out those with the new.
    pub async fn retire_master_keys_before(&self, key: &[u8; 32]) -> Result<u64> {
        let (id, _) = unwrap_data_key(&self.wrapped_keys().await?, key)?;
        Ok(Entity::delete_many().filter(Column::Id.lt(id)).exec(&self.0).await?.rows_affected)
    }

    async fn wrapped_keys(&self) -> Result<Vec<Model>> {
        Ok(Entity::find().all(&self.0).await?)
    }
}

/// SQLite's error message, if it means that the file is damaged or is no database.
fn damage(error: &DbErr) -> Option<String> {
    const CORRUPT: i32 = 11;
    const NOT_A_DATABASE: i32 = 26;
    let (DbErr::Conn(RuntimeErr::SqlxError(error)) | DbErr::Query(RuntimeErr::SqlxError(error))) = error
    else {
        return None;
    };
    let error = error.as_database_error()?;
    let code = error.code()?.parse::<i32>().ok()? & 0xff;
    matches!(code, CORRUPT | NOT_A_DATABASE).then(|| error.message().to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::migrate_database;

    #[tokio::test]
    async fn the_key_on_hand_works_at_every_step_of_a_rotation() {
        let folder = tempfile::tempdir().unwrap();
        let database = Database::Sqlite(folder.path().join("belfry.db"));
        migrate_database(&database).await.unwrap();
        let (old, abandoned, new, data_key) = ([1; 32], [2; 32], [3; 32], [9; 32]);
        let it = Maintenance::open(&database).await.unwrap();
        let row = Model { id: 1, wrapped: Sealer::new(&old).seal(DATA_KEY_CONTEXT, &data_key).unwrap() };
        Entity::insert(row.into_active_model()).exec_without_returning(&it.0).await.unwrap();

        assert!(it.add_master_key(&new, &abandoned).await.is_err());
        it.add_master_key(&old, &abandoned).await.unwrap();
        it.add_master_key(&old, &new).await.unwrap();
        assert_eq!(it.retire_master_keys_before(&old).await.unwrap(), 0);
        assert_eq!(it.check_master_key(&old).await.unwrap(), 3);
        assert_eq!(it.retire_master_keys_before(&new).await.unwrap(), 2);
        assert!(it.check_master_key(&old).await.is_err() && it.check_master_key(&abandoned).await.is_err());
        assert_eq!(unwrap_data_key(&it.wrapped_keys().await.unwrap(), &new).unwrap().1, data_key);
    }
}
