//! `belfry copy-database`: moves a stopped SQLite installation to PostgreSQL.

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use belfry_broker::{CopyProgress, Database, copy_database};
use belfry_config::Overrides;
use indicatif::{ProgressBar, ProgressStyle};

use crate::serve::data::{DATABASE_FILE, Data, MASTER_KEY_FILE};

#[derive(clap::Args)]
pub struct Args {
    /// The PostgreSQL database, which must be new [default: the `database_url` setting]
    #[arg(long, value_name = "URL")]
    to: Option<String>,
    /// The settings file [default: ./belfry.toml, if there is one]
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The folder of the SQLite file [default: belfry-data]
    #[arg(long, value_name = "FOLDER")]
    data_dir: Option<PathBuf>,
}

struct Bar(ProgressBar);

impl CopyProgress for Bar {
    fn started(&mut self, rows: u64) {
        self.0.set_length(rows);
    }

    fn advanced(&mut self, table: &str, rows: u64) {
        self.0.set_message(table.to_owned());
        self.0.inc(rows);
    }
}

pub async fn run(Args { to, config, data_dir }: Args) -> Result<()> {
    let overrides = Overrides { data_dir, ..Overrides::default() };
    let mut settings = belfry_config::load(config.as_deref(), overrides)?.settings;
    let configured = settings.database_url.take().map(|url| url.expose().clone());
    let Some(url) = to.or(configured) else { bail!("name the PostgreSQL database with --to URL") };
    let folder = settings.data_dir.display();
    ensure!(settings.data_dir.join(DATABASE_FILE).is_file(), "there is no SQLite database in {folder}");
    // Holds the folder's lock, so no server is running on it or can start.
    let data = Data::open(&settings)?;
    let Database::Sqlite(file) = &data.database else { bail!("the source must be SQLite") };

    let style =
        ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} rows, {eta} left  {msg:16}")?;
    let mut bar = Bar(ProgressBar::no_length().with_style(style));
    let counts = copy_database(file, &url, &mut bar).await;
    bar.0.finish_and_clear();
    for (table, rows) in counts?.iter().filter(|(_, rows)| *rows > 0) {
        println!("{rows:>12}  {table}");
    }
    println!("Copied, and the counts agree. The SQLite database has lost nothing.");
    match settings.master_key {
        Some(_) => println!("Give every node BELFRY_DATABASE_URL and the same BELFRY_MASTER_KEY."),
        None => println!(
            "Give every node BELFRY_DATABASE_URL, and BELFRY_MASTER_KEY from {folder}/{MASTER_KEY_FILE}."
        ),
    }
    Ok(())
}
