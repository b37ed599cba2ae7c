//! `belfry master-key`
//!
//! A rotation adds the new key to the database, then changes the key that the server is configured with,
//! and only then retires the old one. After a crash at any point, the configured key still works.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Context, Result};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use belfry_broker::Maintenance;
use belfry_config::Settings;
use serde_json::json;

use super::{Installation, file_timestamp, master_key, open_existing};
use crate::exit::Exit;
use crate::output::{Output, counted};
use crate::serve::data::{self, MASTER_KEY_FILE};

#[derive(clap::Subcommand)]
pub enum MasterKey {
    /// Make a new master key. The server may be running
    ///
    /// A key in the data folder is replaced there. For a key in the settings the new one is printed,
    /// and both work until `belfry master-key retire`.
    Rotate(Installation),
    /// Stop every master key older than the one in the settings from opening the database
    Retire(Installation),
}

impl MasterKey {
    pub async fn run(self, output: Output) -> Result<()> {
        let (Self::Rotate(installation) | Self::Retire(installation)) = &self;
        let settings = installation.settings()?;
        let database = open_existing(&settings).await?;
        let outcome = match self {
            Self::Rotate(_) if settings.master_key.is_some() => {
                rotate_setting(&database, &settings, output).await
            }
            Self::Rotate(_) => rotate_file(&database, &settings, output).await,
            Self::Retire(_) => retire(&database, &settings, output).await,
        };
        database.close().await?;
        outcome
    }
}

async fn rotate_file(database: &Maintenance, settings: &Settings, output: Output) -> Result<()> {
    let folder = &settings.data_dir;
    let _lock = lock_for_rotation(folder)?;
    let (old, new) = (master_key(settings)?, rand::random());
    database.add_master_key(&old, &new).await?;
    let (file, kept) =
        (folder.join(MASTER_KEY_FILE), folder.join(format!("{MASTER_KEY_FILE}.until-{}", file_timestamp())));
    fs::copy(&file, &kept).and_then(|_| File::open(&kept)?.sync_all()).context("Cannot keep the old key")?;
    data::save_master_key(folder, &new).context("Cannot write the new key; the old one still works")?;
    database
        .retire_master_keys_before(&new)
        .await
        .context("The new key is in place. Run `belfry master-key retire`")?;
    let (file, kept) = (file.display().to_string(), kept.display().to_string());
    output.result(
        &json!({ "file": file, "old_key_file": kept }),
        format!("The new master key is in {file}. Back it up."),
    )?;
    output.hint(format!(
        "Earlier backups need the old one, which is in {kept}. Move it out of the data folder."
    ));
    Ok(())
}

/// Two rotations at once could each retire the key that the other writes.
fn lock_for_rotation(folder: &Path) -> Result<File> {
    let handle = File::open(folder)?;
    match handle.try_lock() {
        Ok(()) => Ok(handle),
        Err(fs::TryLockError::WouldBlock) => {
            Err(Exit::Conflict.because("Another rotation is under way.").into())
        }
        Err(fs::TryLockError::Error(error)) => Err(error).context("Cannot lock the data folder"),
    }
}

async fn rotate_setting(database: &Maintenance, settings: &Settings, output: Output) -> Result<()> {
    let new = rand::random();
    database.add_master_key(&master_key(settings)?, &new).await?;
    let new = BASE64_STANDARD.encode(new);
    output.result(&json!({ "master_key": new }), &new)?;
    output.hint("This key and the old one both work now. Set it as BELFRY_MASTER_KEY on every node, then run `belfry master-key retire`.");
    Ok(())
}

async fn retire(database: &Maintenance, settings: &Settings, output: Output) -> Result<()> {
    let key = master_key(settings)?;
    let retired = database.retire_master_keys_before(&key).await?;
    if database.check_master_key(&key).await? > 1 {
        let detail = "A newer master key has been made. Set that one as BELFRY_MASTER_KEY, or rotate again if it is lost, and then retire.";
        return Err(Exit::Conflict.because(detail).into());
    }
    output.result(
        &json!({ "retired": retired }),
        format!("Retired {}. Only the current one opens the database.", counted(retired, "master key")),
    )
}
