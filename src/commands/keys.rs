//! `belfry keys`

use anyhow::Result;
use serde_json::json;

use super::Approval;
use crate::args::{FilterArgs, without_unset};
use crate::client::Client;
use crate::output::{Output, text_of};

#[derive(Default, clap::Subcommand)]
pub enum Keys {
    /// List the keys, without their secrets (the default)
    #[default]
    List,
    /// Make a key, and print it
    Create(Box<NewKey>),
    /// Delete a key
    Delete {
        id: String,
        #[command(flatten)]
        approval: Approval,
    },
}

#[derive(clap::Args)]
pub struct NewKey {
    /// What it may do
    #[arg(long, value_parser = belfry_broker::Role::WORDS.to_vec())]
    role: String,
    /// What it is for
    #[arg(long)]
    name: Option<String>,
    /// Only these topics, such as 'orders.*'. Repeat it for more
    #[arg(long = "topic", value_name = "PATTERN")]
    topics: Vec<String>,
    #[command(flatten)]
    filter: FilterArgs,
    /// Whose subscriptions it manages. A replacement key names the owner of the old one
    #[arg(long)]
    owner: Option<String>,
    /// The maximum number of requests per second
    #[arg(long, value_name = "N")]
    rate_limit: Option<f64>,
}

impl Keys {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::List => output.table(
                &client.list(&["keys"], &[], None).await?,
                &["id", "project", "role", "name", "topics", "owner"],
                "There are no keys.",
            ),
            Self::Create(new) => {
                let request = without_unset(json!({
                    "role": new.role, "name": new.name, "topics": new.topics, "filter": new.filter.to_json(),
                    "owner": new.owner, "rate_limit": new.rate_limit,
                }));
                let key = client.post(&["keys"], &request).await?.body;
                output.hint("Keep this key now: it is not shown again.");
                output.result(&key, text_of(&key["token"]))
            }
            Self::Delete { id, approval } => {
                // The user may pass the whole key. Only its id is sent, to keep the secret out of the URL.
                let id = id.split('.').next().unwrap_or_default();
                approval.require(
                    "This deletes the key permanently, and may suspend its owner's subscriptions.",
                )?;
                client.delete(&["keys", id], &[]).await?;
                output.result(&json!({ "deleted": id }), format!("Deleted the key {id}."))
            }
        }
    }
}
