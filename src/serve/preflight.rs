//! Checks that the database is usable, before anything is written to it.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Context, Result, bail};
use belfry_broker::{Code, Database, Maintenance};
use tempfile::NamedTempFile;

use super::data::{self, Data};
use crate::exit::{Exit, Failure};

/// Checks the database and the master key, or creates the SQLite file on the first start.
pub async fn prepare(data: &Data) -> Result<()> {
    let Database::Sqlite(file) = &data.database else {
        return Ok(Maintenance::examine(&data.database, &data.master_key).await?);
    };
    if !file.try_exists()? {
        return create(file).await.with_context(|| format!("cannot make {}", file.display()));
    }
    refuse_damaged_log(file)?;
    explain_damage(file, Maintenance::examine(&data.database, &data.master_key).await)
}

/// For the commands that open a SQLite file. Opening a damaged or foreign file would change it.
pub async fn refuse_damaged(database: &Database) -> Result<()> {
    let Database::Sqlite(file) = database else { return Ok(()) };
    refuse_empty_or_missing(file)?;
    if file.try_exists()? {
        // The log of a running server changes while it is read.
        refuse_damaged_log(file).or_else(|error| if data::is_in_use(file) { Ok(()) } else { Err(error) })?;
        explain_damage(file, Maintenance::examine_header(file).await)?;
    }
    Ok(())
}

fn refuse_damaged_log(file: &Path) -> Result<()> {
    let name = file.display();
    match super::wal::damage(file).with_context(|| format!("cannot read {name}-wal"))? {
        None => Ok(()),
        Some(how) => bail!(Exit::Invalid.because(format!(
            "the write-ahead log {name}-wal has lost changes that were committed: {how}. Everything has been \
             left as it is. Put the file back, or restore a backup with `belfry restore FILE --replace`. To \
             go on without the latest changes, move the -wal and -shm files away."
        ))),
    }
}

fn explain_damage(file: &Path, outcome: belfry_broker::Result<()>) -> Result<()> {
    match outcome {
        Err(error) if error.code == Code::InvalidValue => bail!(damaged(file, &error.detail)),
        outcome => Ok(outcome?),
    }
}

/// SQLite would treat an emptied or missing file as a new database, and delete its write-ahead log.
pub fn refuse_empty_or_missing(file: &Path) -> Result<()> {
    const SMALLEST_PAGE: u64 = 512;
    match fs::metadata(file) {
        Ok(found) if found.len() < SMALLEST_PAGE => bail!(damaged(file, "it is empty, or almost empty")),
        Err(_) if file.with_extension("db-wal").exists() => {
            bail!(damaged(file, "it is missing, but its write-ahead log is there"))
        }
        _ => Ok(()),
    }
}

fn damaged(file: &Path, how: &str) -> Failure {
    Exit::Invalid.because(format!(
        "the database {} is damaged: {how}. It has been left as it is. Restore a backup with \
         `belfry restore FILE --replace`, or move it and its -wal file away to start with nothing.",
        file.display()
    ))
}

/// Creates the file under a temporary name, and renames it once it has a header, so an empty file always
/// means damage. Only its owner can read it, and SQLite gives its log files the same mode.
async fn create(file: &Path) -> Result<()> {
    let folder = file.parent().context("it has no folder")?;
    let draft = NamedTempFile::with_prefix_in(".belfry-new-", folder)?;
    Maintenance::open(&Database::Sqlite(draft.path().into())).await?.close().await?;
    data::give_to_folder_owner(draft.path())?;
    draft.persist_noclobber(file)?.sync_all()?;
    #[cfg(unix)]
    File::open(folder)?.sync_all()?;
    tracing::info!("made a new database, {}", file.display());
    Ok(())
}
