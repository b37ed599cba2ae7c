//! `belfry backup` and `belfry restore`. A file gets its final name only once it is complete and synced.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use belfry_broker::{Code, Database, Maintenance};
use belfry_config::Settings;
use serde_json::json;
use tempfile::NamedTempFile;

use super::{Installation, file_timestamp, master_key_file, open_existing, present_master_key};
use crate::exit::Exit;
use crate::output::{Output, counted, remark};
use crate::serve::data::{self, DATABASE_FILE, MASTER_KEY_FILE};

#[derive(clap::Args)]
pub struct Backup {
    /// The file to make, or a folder to make it in
    file: PathBuf,
    #[command(flatten)]
    installation: Installation,
}

#[derive(clap::Args)]
pub struct Restore {
    /// A file that `belfry backup` made
    file: PathBuf,
    /// The master key from the time of the backup, if it is not the one in use
    #[arg(long, value_name = "FILE")]
    master_key_file: Option<PathBuf>,
    /// Replace the database that is there. It is kept in a folder beside the new one
    #[arg(long)]
    replace: bool,
    #[command(flatten)]
    installation: Installation,
}

impl Backup {
    pub async fn run(self, output: Output) -> Result<()> {
        let settings = sqlite_settings(&self.installation, "pg_dump --format=custom --file=FILE URL")?;
        let file = if self.file.is_dir() {
            self.file.join(format!("belfry-{}.db", file_timestamp()))
        } else {
            self.file
        };
        if file.exists() {
            return Err(Exit::Conflict
                .because(format!("{} exists. Choose another name.", file.display()))
                .into());
        }
        let database = open_existing(&settings).await?;
        let folder =
            std::path::absolute(&file)?.parent().context("The backup needs a file's name")?.to_owned();
        let unwritable = || format!("Cannot write {}", file.display());
        let draft = NamedTempFile::with_prefix_in(".belfry-backup-", &folder).with_context(unwritable)?;
        database.copy_to(draft.path()).await?;
        // The server may get its key from an environment variable that this command does not have.
        let has_key = match present_master_key(&settings) {
            Ok(Some(key)) => database.check_master_key(&key).await.is_ok(),
            Ok(None) | Err(_) => false,
        };
        database.close().await?;
        draft.as_file().sync_all().with_context(unwritable)?;
        let bytes = draft.persist_noclobber(&file).with_context(unwritable)?.metadata()?.len();
        File::open(folder)?.sync_all().with_context(unwritable)?;

        let key_file = master_key_file(&settings).filter(|_| has_key);
        output.result(
            &json!({ "file": file.to_string_lossy(), "bytes": bytes, "master_key_file": key_file }),
            format!("Wrote {} ({bytes} bytes).", file.display()),
        )?;
        if has_key {
            let key = key_file.as_deref().unwrap_or("the `master_key` setting");
            output.hint(format!(
                "The master key belongs with it: the backup cannot be restored without {key}. \
                 Keep a copy, in another place."
            ));
        } else {
            remark(
                "warning: this command found no master key that opens the backup, which cannot be \
                 restored without one. Keep a copy of the key that the server runs with.",
            );
        }
        Ok(())
    }
}

impl Restore {
    pub async fn run(self, output: Output) -> Result<()> {
        let settings = sqlite_settings(&self.installation, "pg_restore --dbname=URL FILE")?;
        let folder = &settings.data_dir;
        let key = self.master_key(&settings)?;
        self.refuse_live_file()?;
        let _lock = data::lock(folder)?;
        let target = folder.join(DATABASE_FILE);
        if target.exists() && !self.replace {
            let detail =
                format!("There is a database in {}. Add --replace to set it aside.", folder.display());
            return Err(Exit::Conflict.because(detail).into());
        }
        // Opening a database writes to it, so the checks are made on the copy.
        let mut draft = NamedTempFile::with_prefix_in(".belfry-restore-", folder)?;
        let unreadable =
            |error| Exit::Invalid.because(format!("Cannot copy {}: {error}.", self.file.display()));
        File::open(&self.file)
            .and_then(|mut backup| io::copy(&mut backup, &mut draft))
            .map_err(unreadable)?;
        self.check(draft.path(), &key).await?;
        let (opt_outs, keys) =
            if target.exists() { carry_over(&target, draft.path(), &key).await? } else { (None, None) };
        data::give_to_folder_owner(draft.path())?;
        draft.as_file().sync_all()?;

        let kept = set_aside(folder).context("Cannot set the current database aside")?;
        if settings.master_key.is_none() {
            data::save_master_key(folder, &key).context("Cannot write the master key")?;
        }
        draft.persist(&target)?;
        File::open(folder)?.sync_all()?;
        let kept = kept.map(|kept| kept.display().to_string());
        output.result(
            &json!({ "database": target.to_string_lossy(), "replaced": kept,
                "opt_outs_kept": opt_outs, "keys_kept_deleted": keys }),
            format!("Restored {}.", target.display()),
        )?;
        if let Some(kept) = kept {
            output.hint(format!("The previous files are in {kept}."));
        }
        output.hint(match opt_outs {
            Some(count) => format!("Kept {} from after the backup.", counted(count, "opt-out")),
            None => "Anyone who unsubscribed after the backup may be subscribed again.".into(),
        });
        output.hint(match keys {
            Some(count) => {
                format!("Left out {} deleted or replaced after the backup.", counted(count, "key"))
            }
            None => "Keys that were deleted after the backup may work again.".into(),
        });
        Ok(())
    }

    /// The database file of a running or crashed server passes every check, but lacks the changes in its
    /// write-ahead log.
    fn refuse_live_file(&self) -> Result<()> {
        let mut log = self.file.clone().into_os_string();
        log.push("-wal");
        if fs::metadata(&log).is_ok_and(|log| log.len() > 0) {
            let detail = format!(
                "{} is not a whole backup: its latest changes are in {}. \
                 Make one of that folder, with `belfry backup FILE --data-dir FOLDER`.",
                self.file.display(),
                log.display(),
            );
            return Err(Exit::Invalid.because(detail).into());
        }
        Ok(())
    }

    fn master_key(&self, settings: &Settings) -> Result<[u8; 32]> {
        let Some(file) = &self.master_key_file else {
            let missing = || {
                Exit::Denied.because(
                    "The backup's master key is needed. Give --master-key-file, or set BELFRY_MASTER_KEY.",
                )
            };
            return Ok(present_master_key(settings)?.ok_or_else(missing)?);
        };
        let key = data::read_master_key(file)?
            .ok_or_else(|| Exit::Invalid.because(format!("There is no {}.", file.display())))?;
        if settings.master_key.as_ref().is_some_and(|set| *set.expose() != key) {
            let detail = "The server would use the `master_key` setting, which is another key. Set it to the backup's.";
            return Err(Exit::Invalid.because(detail).into());
        }
        Ok(key)
    }

    async fn check(&self, copy: &Path, key: &[u8; 32]) -> Result<()> {
        let name = self.file.display();
        let refuse = |error: belfry_broker::Error| match error.code {
            Code::Unauthenticated => Exit::Denied.because(format!(
                "{name} was made with another master key. Give that one with --master-key-file."
            )),
            _ => Exit::Invalid.because(format!("{name} is not a whole backup. {error}")),
        };
        let database = Maintenance::open(&Database::Sqlite(copy.into())).await.map_err(refuse)?;
        let outcome =
            async { database.check_integrity().await.and(database.check_master_key(key).await) }.await;
        database.close().await?;
        Ok(outcome.map(drop).map_err(refuse)?)
    }
}

/// Counts the opt-outs and the deletions of keys that only the replaced database had. That it is damaged is
/// a usual reason to restore, so then this warns and gives `None`.
async fn carry_over(replaced: &Path, restored: &Path, key: &[u8; 32]) -> Result<(Option<u64>, Option<u64>)> {
    let database = Maintenance::open(&Database::Sqlite(restored.into())).await?;
    let opt_outs = database.keep_opt_outs_of(replaced).await;
    let keys = database.keep_key_deletions_of(replaced, key).await;
    database.close().await?;
    let count = |what: &str, kept: belfry_broker::Result<u64>| match kept {
        Err(error) if error.code == Code::InvalidValue => {
            remark(format!("warning: not all {what} of {} could be kept. {error}", replaced.display()));
            Ok(None)
        }
        kept => kept.map(Some),
    };
    Ok((count("opt-outs", opt_outs)?, count("key deletions", keys)?))
}

fn sqlite_settings(installation: &Installation, instead: &str) -> Result<Settings> {
    let settings = installation.settings()?;
    if settings.database_url.is_some() {
        let detail =
            format!("The data is in PostgreSQL. Use `{instead}`, and keep the master key with the dump.");
        return Err(Exit::Invalid.because(detail).into());
    }
    Ok(settings)
}

/// Moves the database, with its write-ahead log and a copy of its key, into a new folder.
fn set_aside(folder: &Path) -> io::Result<Option<PathBuf>> {
    let files = ["", "-wal", "-shm"].map(|end| format!("{DATABASE_FILE}{end}"));
    let present: Vec<_> = files.iter().filter(|name| folder.join(name).exists()).collect();
    let key = folder.join(MASTER_KEY_FILE);
    if present.is_empty() && !key.exists() {
        return Ok(None);
    }
    let kept = folder.join(format!("replaced-{}", file_timestamp()));
    fs::create_dir(&kept)?;
    data::give_to_folder_owner(&kept)?;
    if key.exists() {
        fs::copy(key, kept.join(MASTER_KEY_FILE))?;
        data::give_to_folder_owner(&kept.join(MASTER_KEY_FILE))?;
        File::open(kept.join(MASTER_KEY_FILE))?.sync_all()?;
    }
    for name in present {
        fs::rename(folder.join(name), kept.join(name))?;
    }
    File::open(&kept)?.sync_all()?;
    Ok(Some(kept))
}
