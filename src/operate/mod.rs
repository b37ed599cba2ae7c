//! The commands that work on an installation's settings and data, on the machine that has them.

pub mod backup;
pub mod compact;
pub mod config;
pub mod copy_database;
pub mod master_key;
pub mod migrate;
pub mod root_key;

use std::path::PathBuf;

use anyhow::Result;
use belfry_broker::{Database, Maintenance};
use belfry_config::{Loaded, Overrides, Settings};

use crate::exit::Exit;
use crate::output::remark;
use crate::serve::data::{self, MASTER_KEY_FILE};
use crate::serve::preflight::refuse_damaged;

// Finds an installation as `belfry serve` does.
#[derive(clap::Args)]
pub struct Installation {
    /// The settings file [default: ./belfry.toml, if there is one]
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The folder of the SQLite file and the master key [default: belfry-data]
    #[arg(long, value_name = "FOLDER")]
    data_dir: Option<PathBuf>,
}

impl Installation {
    fn settings(&self) -> Result<Settings> {
        let overrides = Overrides { data_dir: self.data_dir.clone(), ..Overrides::default() };
        let Loaded { settings, warnings } = belfry_config::load(self.config.as_deref(), overrides)?;
        warnings.iter().for_each(|warning| remark(format!("warning: {warning}")));
        Ok(settings)
    }
}

/// Opens the database of a server that has run before. A wrong folder must not silently get a new database.
async fn open_existing(settings: &Settings) -> Result<Maintenance> {
    let database = data::database(settings)?;
    refuse_damaged(&database).await?;
    if let Database::Sqlite(file) = &database
        && !file.try_exists()?
    {
        let detail = format!(
            "There is no database at {}. Give --data-dir or --config, as for `belfry serve`.",
            file.display()
        );
        return Err(Exit::NotFound.because(detail).into());
    }
    let maintenance = Maintenance::open(&database).await?;
    if !maintenance.is_set_up().await? {
        return Err(Exit::NotFound.because("Belfry has never run on this database.").into());
    }
    Ok(maintenance)
}

/// The master key that `belfry serve` would use, if there is one yet.
fn present_master_key(settings: &Settings) -> Result<Option<[u8; 32]>> {
    match &settings.master_key {
        Some(key) => Ok(Some(*key.expose())),
        None => data::read_master_key(&settings.data_dir.join(MASTER_KEY_FILE)),
    }
}

fn master_key(settings: &Settings) -> Result<[u8; 32]> {
    let folder = settings.data_dir.display();
    let detail =
        format!("There is no master key. Set BELFRY_MASTER_KEY, or put {MASTER_KEY_FILE} back in {folder}.");
    Ok(present_master_key(settings)?.ok_or_else(|| Exit::Denied.because(detail))?)
}

/// The path of the master key's file, or `None` if the key is in the settings.
fn master_key_file(settings: &Settings) -> Option<String> {
    settings.master_key.is_none().then(|| settings.data_dir.join(MASTER_KEY_FILE).display().to_string())
}

/// The time in UTC, for the name of a file: `20270105T100000.123Z`.
fn file_timestamp() -> String {
    belfry_broker::Timestamp::now().to_datetime().format("%Y%m%dT%H%M%S%.3fZ").to_string()
}
