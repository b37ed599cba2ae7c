//! The data folder: its lock, the SQLite file and the master key.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, bail};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use belfry_broker::Database;
use belfry_config::{Settings, decode_text};

use crate::exit::Exit;

pub const DATABASE_FILE: &str = "belfry.db";
pub const MASTER_KEY_FILE: &str = "master.key";
const LOCK_FILE: &str = "lock";

/// The database, and the master key that encrypts its secrets.
pub struct Data {
    pub database: Database,
    pub master_key: [u8; 32],
    /// Keeps other servers out of a SQLite folder until this is dropped, or the process dies.
    _lock: Option<File>,
}

impl Data {
    pub fn open(settings: &Settings) -> Result<Self> {
        let (database, folder) = (database(settings)?, &settings.data_dir);
        let lock = matches!(database, Database::Sqlite(_)).then(|| lock(folder)).transpose()?;
        if let Database::Sqlite(file) = &database {
            super::preflight::refuse_empty_or_missing(file)?;
        }
        let given_key = settings.master_key.as_ref().map(|key| *key.expose());
        let master_key = given_key.map_or_else(|| stored_master_key(folder), Ok)?;
        Ok(Self { database, master_key, _lock: lock })
    }
}

/// The database that the settings name, without touching it.
pub fn database(settings: &Settings) -> Result<Database> {
    let Some(url) = settings.database_url.as_ref().map(|url| url.expose()) else {
        return Ok(Database::Sqlite(settings.data_dir.join(DATABASE_FILE)));
    };
    let database = postgres(url)?;
    if settings.master_key.is_none() {
        bail!(Exit::Invalid.because(
            "PostgreSQL needs BELFRY_MASTER_KEY, the same on every node. \
             Make one with `openssl rand -base64 32`, and keep it safe.",
        ));
    }
    Ok(database)
}

pub fn postgres(url: &str) -> Result<Database> {
    if !url.starts_with("postgres://") && !url.starts_with("postgresql://") {
        bail!(
            Exit::Invalid
                .because("`database_url` must start with postgres://. Leave it unset to use SQLite.")
        );
    }
    Ok(Database::Postgres(url.into()))
}

/// Creates the folder if it is missing, and locks it for this process.
pub fn lock(folder: &Path) -> Result<File> {
    let unusable = || format!("cannot use the data folder {}", folder.display());
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(folder).with_context(unusable)?;
    let file = create_private(&folder.join(LOCK_FILE)).with_context(unusable)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => bail!(Exit::Conflict.because(format!(
            "another Belfry is using the data folder {}. Stop it, or choose another with --data-dir.",
            folder.display()
        ))),
        Err(TryLockError::Error(error)) => Err(error).with_context(unusable),
    }
}

/// Whether another process has locked the folder of this database file.
pub fn is_in_use(database: &Path) -> bool {
    File::open(database.with_file_name(LOCK_FILE))
        .is_ok_and(|lock| matches!(lock.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

/// Returns `None` if the file does not exist.
pub fn read_master_key(path: &Path) -> Result<Option<[u8; 32]>> {
    match fs::read(path) {
        Ok(bytes) => {
            let decoded = decode_text(&bytes).ok().and_then(|text| STANDARD.decode(text.trim()).ok());
            let key: Option<[u8; 32]> = decoded.and_then(|key| key.try_into().ok());
            let detail = format!("{} is not a master key: 32 bytes in base64", path.display());
            Ok(Some(key.ok_or_else(|| Exit::Invalid.because(detail))?))
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error).with_context(|| format!("cannot read the master key {}", path.display())),
    }
}

fn stored_master_key(folder: &Path) -> Result<[u8; 32]> {
    let path = folder.join(MASTER_KEY_FILE);
    match read_master_key(&path)? {
        Some(key) => Ok(key),
        None if folder.join(DATABASE_FILE).exists() => {
            bail!(Exit::Denied.because(format!(
                "there is a database in {}, but no master key, and a new key could not open it. \
                 Put {MASTER_KEY_FILE} back, or set BELFRY_MASTER_KEY.",
                folder.display()
            )))
        }
        None => {
            let key = rand::random();
            save_master_key(folder, &key).with_context(|| format!("cannot write {}", path.display()))?;
            tracing::info!("made the master key {}: back it up with the database", path.display());
            Ok(key)
        }
    }
}

/// The file is complete and synced to disk before anything is encrypted with the key.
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
    let file = options.write(true).create(true).truncate(true).open(path)?;
    give_to_folder_owner(path)?;
    Ok(file)
}

/// A file that root creates in the data folder, under `sudo`, must stay usable by the server's own user.
pub fn give_to_folder_owner(path: &Path) -> io::Result<()> {
    #[cfg(unix)]
    if let Some(folder) = path.parent() {
        use std::os::unix::fs::{MetadataExt, lchown};
        let folder = fs::metadata(folder)?;
        if fs::symlink_metadata(path)?.uid() == 0 && folder.uid() != 0 {
            lchown(path, Some(folder.uid()), Some(folder.gid()))?;
        }
    }
    Ok(())
}
