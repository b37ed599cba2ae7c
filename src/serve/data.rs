//! The data folder: its lock, the SQLite file and the master key.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, bail};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use belfry_broker::Database;
use belfry_config::Settings;

pub const DATABASE_FILE: &str = "belfry.db";
pub const MASTER_KEY_FILE: &str = "master.key";
const LOCK_FILE: &str = "lock";

/// Where the data is, and the key that it is sealed with.
pub struct Data {
    pub database: Database,
    pub master_key: [u8; 32],
    /// Keeps other servers out of a SQLite folder until this is dropped, or the process dies.
    _lock: Option<File>,
}

impl Data {
    pub fn open(settings: &Settings) -> Result<Self> {
        let given_key = settings.master_key.as_ref().map(|key| *key.expose());
        if let Some(url) = settings.database_url.as_ref().map(|url| url.expose()) {
            if !url.starts_with("postgres://") && !url.starts_with("postgresql://") {
                bail!("`database_url` must start with postgres://. Leave it unset to use SQLite.");
            }
            let master_key = given_key.context(
                "PostgreSQL needs BELFRY_MASTER_KEY, the same on every node. \
                 Make one with `openssl rand -base64 32`, and keep it safe.",
            )?;
            return Ok(Self { database: Database::Postgres(url.clone()), master_key, _lock: None });
        }
        let folder = &settings.data_dir;
        let lock = lock(folder)?;
        let master_key = given_key.map_or_else(|| stored_master_key(folder), Ok)?;
        Ok(Self { database: Database::Sqlite(folder.join(DATABASE_FILE)), master_key, _lock: Some(lock) })
    }
}

/// Makes the folder if need be, and takes it for this process.
fn lock(folder: &Path) -> Result<File> {
    let unusable = || format!("cannot use the data folder {}", folder.display());
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(folder).with_context(unusable)?;
    let file = create_private(&folder.join(LOCK_FILE)).with_context(unusable)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => bail!(
            "another Belfry is using the data folder {}. Stop it, or choose another with --data-dir.",
            folder.display()
        ),
        Err(TryLockError::Error(error)) => Err(error).with_context(unusable),
    }
}

fn stored_master_key(folder: &Path) -> Result<[u8; 32]> {
    let path = folder.join(MASTER_KEY_FILE);
    match fs::read(&path) {
        Ok(text) => (STANDARD.decode(text.trim_ascii()).ok().and_then(|key| key.try_into().ok()))
            .with_context(|| format!("{} is not a master key: 32 bytes in base64", path.display())),
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            Err(error).with_context(|| format!("cannot read the master key {}", path.display()))
        }
        Err(_) if fs::metadata(folder.join(DATABASE_FILE)).is_ok_and(|file| file.len() > 0) => bail!(
            "there is a database in {}, but no master key, and a new key could not open it. \
             Put {MASTER_KEY_FILE} back, or set BELFRY_MASTER_KEY.",
            folder.display()
        ),
        Err(_) => {
            let key = rand::random();
            save_master_key(folder, &key).with_context(|| format!("cannot write {}", path.display()))?;
            tracing::info!("made the master key {}: back it up with the database", path.display());
            Ok(key)
        }
    }
}

/// The file is whole and on disk before anything is sealed with the key.
pub fn save_master_key(folder: &Path, key: &[u8; 32]) -> io::Result<()> {
    let draft = folder.join(format!("{MASTER_KEY_FILE}.new"));
    let mut file = create_private(&draft)?;
    writeln!(file, "{}", STANDARD.encode(key))?;
    file.sync_all()?;
    fs::rename(draft, folder.join(MASTER_KEY_FILE))?;
    #[cfg(unix)]
    File::open(folder)?.sync_all()?;
    Ok(())
}

fn create_private(path: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true).create(true).truncate(true).open(path)
}
