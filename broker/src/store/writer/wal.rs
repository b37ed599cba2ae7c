//! Keeps SQLite's write-ahead log short.
//!
//! SQLite starts the log over only at a moment when nobody reads from it. While reads overlap there
//! is no such moment, unless the writer pauses to make one.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use sea_orm::{ConnectionTrait, DatabaseConnection, DbBackend, Statement};

use crate::model::{Error, Result};
use crate::store::connect::wal_path;

/// Above `journal_size_limit`, to which the file shrinks by itself. All of it may have to be copied and synced
/// in the pause.
const GROWTH_BYTES: u64 = 16 << 20;
const LOOK_INTERVAL: Duration = Duration::from_millis(50);
/// Every write waits meanwhile, and a backup reads for far longer.
const WAIT_FOR_READERS: Duration = Duration::from_millis(25);

pub(super) struct Wal {
    file: PathBuf,
    looked_at: Instant,
    /// Its least size since the last pause.
    baseline: u64,
}

impl Wal {
    pub fn of(database: &Path) -> Self {
        Self { file: wal_path(database), looked_at: Instant::now(), baseline: 0 }
    }

    /// For the writer, between two groups.
    pub async fn check_size(&mut self, writer: &DatabaseConnection) {
        if self.looked_at.elapsed() >= LOOK_INTERVAL {
            self.looked_at = Instant::now();
            if let Err(error) = self.empty_if_grown(GROWTH_BYTES, writer).await {
                tracing::warn!(%error, "the write-ahead log could not be emptied");
            }
        }
    }

    async fn empty_if_grown(&mut self, growth: u64, writer: &DatabaseConnection) -> Result<()> {
        let size = self.size();
        self.baseline = self.baseline.min(size);
        if size - self.baseline < growth {
            return Ok(());
        }
        self.baseline = size;
        let usual =
            writer.query_one_raw(Statement::from_string(DbBackend::Sqlite, "PRAGMA busy_timeout")).await?;
        let usual: i64 = usual.ok_or_else(|| Error::damaged("setting"))?.try_get_by_index(0)?;
        let wait = WAIT_FOR_READERS.as_millis();
        // A reader that outlasts the wait is no error, and leaves the file as it is.
        let checkpoint = format!("PRAGMA busy_timeout = {wait}; PRAGMA wal_checkpoint(TRUNCATE)");
        let emptied = writer.execute_unprepared(&checkpoint).await;
        self.baseline = self.size();
        writer.execute_unprepared(&format!("PRAGMA busy_timeout = {usual}")).await?;
        Ok(emptied.map(drop)?)
    }

    fn size(&self) -> u64 {
        // There is no file until the first write.
        self.file.metadata().map_or(0, |file| file.len())
    }
}

#[cfg(test)]
mod tests {
    use sea_orm::TransactionTrait;

    use super::*;
    use crate::Database;
    use crate::store::connect::Target;

    #[tokio::test]
    async fn a_log_that_a_reader_kept_long_is_emptied_when_it_has_grown_again() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("belfry.db");
        let target = Target::open(&Database::Sqlite(file.clone()), "test").await.unwrap();
        let (writer, readers, mut wal) = (target.pool(1), target.pool(1), Wal::of(&file));
        writer.execute_unprepared("CREATE TABLE t (b)").await.unwrap();
        let mut size_after_writing = async |bytes: u64| {
            writer.execute_unprepared(&format!("INSERT INTO t VALUES (zeroblob({bytes}))")).await.unwrap();
            wal.empty_if_grown(200_000, &writer).await.unwrap();
            wal.size()
        };

        let reader = readers.begin().await.unwrap();
        reader.execute_unprepared("SELECT count(*) FROM t").await.unwrap();
        assert!(size_after_writing(250_000).await > 250_000);
        reader.rollback().await.unwrap();
        assert!(size_after_writing(1).await > 250_000);
        assert_eq!(size_after_writing(600_000).await, 0);
    }
}
