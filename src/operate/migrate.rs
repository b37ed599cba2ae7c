//! `belfry migrate`: brings the database's schema up to date, and exits.

use anyhow::Result;
use belfry_broker::migrate_database;
use serde_json::json;

use super::Installation;
use crate::output::{Output, counted};
use crate::serve::data::{self, Data};
use crate::serve::preflight;

#[derive(clap::Args)]
pub struct Migrate {
    /// A PostgreSQL database, with a role that may change its tables [default: the `database_url` setting]
    #[arg(long, value_name = "URL")]
    database_url: Option<String>,
    #[command(flatten)]
    installation: Installation,
}

impl Migrate {
    pub async fn run(self, output: Output) -> Result<()> {
        let settings = self.installation.settings()?;
        let url = self.database_url.as_ref().or(settings.database_url.as_ref().map(|url| url.expose()));
        let applied = match url {
            // No migration reads a secret, so whoever owns the database needs no master key.
            Some(url) => migrate_database(&data::postgres(url)?).await?,
            None => {
                let data = Data::open(&settings)?;
                preflight::prepare(&data).await?;
                migrate_database(&data.database).await?
            }
        };
        let sentence = match applied.len() {
            0 => "The database is up to date.".into(),
            count => format!("Applied {}: {}.", counted(count as u64, "migration"), applied.join(", ")),
        };
        output.result(&json!({ "applied": applied }), sentence)
    }
}
