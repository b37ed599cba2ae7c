//! `belfry copy-database`: moves a stopped SQLite installation to PostgreSQL.

use std::collections::BTreeMap;

use anyhow::Result;
use belfry_broker::{CopyProgress, copy_database};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use super::{Installation, master_key, master_key_file, open_existing};
use crate::exit::Exit;
use crate::output::{Output, counted};
use crate::serve::data::{self, DATABASE_FILE};

#[derive(clap::Args)]
pub struct CopyDatabase {
    /// The PostgreSQL database, which must be new [default: the `database_url` setting]
    #[arg(long, value_name = "URL")]
    to: Option<String>,
    #[command(flatten)]
    installation: Installation,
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

impl CopyDatabase {
    pub async fn run(self, output: Output) -> Result<()> {
        let mut settings = self.installation.settings()?;
        let configured = settings.database_url.take().map(|url| url.expose().clone());
        let Some(url) = self.to.or(configured) else {
            return Err(Exit::Invalid.because("Name the PostgreSQL database with --to URL.").into());
        };
        // A key that was newly generated for PostgreSQL would not open the copy.
        let (source, key) = (open_existing(&settings).await?, master_key(&settings)?);
        let opens = source.check_master_key(&key).await;
        source.close().await?;
        opens?;
        let _lock = data::lock(&settings.data_dir)?;

        let style =
            ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} rows, {eta} left  {msg:16}")?;
        let mut bar = Bar(ProgressBar::no_length().with_style(style));
        let counts = copy_database(&settings.data_dir.join(DATABASE_FILE), &url, &mut bar).await;
        bar.0.finish_and_clear();
        let rows: BTreeMap<_, _> = counts?.into_iter().collect();
        let key_file = master_key_file(&settings);
        output.result(
            &json!({ "rows": rows, "master_key_file": key_file }),
            format!("Copied {}, and the counts agree.", counted(rows.values().sum(), "row")),
        )?;
        output.hint(match key_file {
            Some(file) => format!("Give every node BELFRY_DATABASE_URL, and BELFRY_MASTER_KEY from {file}."),
            None => "Give every node BELFRY_DATABASE_URL and the same BELFRY_MASTER_KEY.".into(),
        });
        Ok(())
    }
}
