//! `belfry compact`

use anyhow::Result;
use belfry_broker::Database;
use indicatif::HumanBytes;
use serde_json::json;

use super::{Installation, open_existing};
use crate::exit::Exit;
use crate::output::Output;
use crate::serve::data;

#[derive(clap::Args)]
pub struct Compact {
    #[command(flatten)]
    installation: Installation,
}

impl Compact {
    pub async fn run(self, output: Output) -> Result<()> {
        let settings = self.installation.settings()?;
        let database = open_existing(&settings).await?;
        let on_sqlite = matches!(data::database(&settings)?, Database::Sqlite(_));
        let _lock =
            on_sqlite.then(|| data::lock(&settings.data_dir)).transpose().map_err(|error| match Exit::of(
                &error,
            ) {
                Exit::Conflict => {
                    Exit::Conflict.because("The server is running. Stop it, and try again.").into()
                }
                _ => error,
            })?;
        let sizes = database.compact().await;
        database.close().await?;
        let (before, after) = sizes?;
        output.result(
            &json!({ "bytes_before": before, "bytes_after": after }),
            format!("Compacted the database from {} to {}.", HumanBytes(before), HumanBytes(after)),
        )
    }
}
