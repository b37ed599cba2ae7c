//! `belfry root-key`

use std::sync::Arc;

use anyhow::Result;
use belfry_broker::{Broker, Options};
use belfry_config::Settings;
use belfry_delivery::Gatekeeper;
use belfry_delivery::transport::Transports;
use serde_json::json;

use super::{Installation, open_existing};
use crate::exit::Exit;
use crate::output::Output;
use crate::serve::data::Data;
use crate::serve::node;

#[derive(clap::Subcommand)]
pub enum RootKey {
    /// Make a new root key and print it. The old one stops working. On SQLite, stop the server first
    Replace(Installation),
}

impl RootKey {
    pub async fn run(self, output: Output) -> Result<()> {
        let Self::Replace(installation) = self;
        let settings = installation.settings()?;
        if settings.admin_key.is_some() {
            let detail =
                "The root key comes from the `admin_key` setting. Change it there, and restart the server.";
            return Err(Exit::Conflict.because(detail).into());
        }
        open_existing(&settings).await?.close().await?;
        let data = Data::open(&settings)?;
        let options = Options {
            database: data.database.clone(),
            master_key: data.master_key,
            tail_bytes: settings.tail_bytes,
            quotas: node::quotas(&settings),
            // Nothing is subscribed or sent here, so no provider is set up.
            gate: Arc::new(Gatekeeper(Transports::new(&Settings::default())?.into())),
            node: None,
            jetstream: node::jetstream(&settings),
        };
        let broker = Broker::open_with(options, node::tuning(&settings)).await?;
        let shown = match broker.replace_root_key().await {
            Ok(token) => output.result(&json!({ "token": token }), &token),
            Err(error) => Err(error.into()),
        };
        broker.close().await?;
        shown.inspect(|()| output.hint("This is the root key now. Keep it safe: it is not shown again."))
    }
}
