//! `belfry dead-letters`

use anyhow::Result;
use reqwest::Method;
use serde_json::Value;

use super::Approval;
use crate::client::Client;
use crate::output::{Output, counted};

#[derive(clap::Args)]
pub struct Group {
    #[command(subcommand)]
    pub action: DeadLetters,
}

#[derive(clap::Subcommand)]
pub enum DeadLetters {
    /// List the messages that could not be delivered to a subscription, and why
    List(Which),
    /// Send them again
    Replay {
        #[command(flatten)]
        which: Which,
        /// Only the one at this position
        #[arg(long)]
        position: Option<u64>,
    },
    /// Delete them
    Delete {
        #[command(flatten)]
        which: Which,
        /// Only the one at this position
        #[arg(long)]
        position: Option<u64>,
        #[command(flatten)]
        approval: Approval,
    },
}

#[derive(clap::Args)]
pub struct Which {
    /// The subscription's id
    subscription: String,
    /// Only those with this cause
    #[arg(long)]
    cause: Option<String>,
}

impl DeadLetters {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let (which, position) = match &self {
            Self::List(which) => (which, None),
            Self::Replay { which, position } | Self::Delete { which, position, .. } => (which, *position),
        };
        let path = ["subscriptions", &which.subscription, "dead-letters"];
        let query =
            [("cause", which.cause.clone()), ("position", position.map(|position| position.to_string()))];
        match &self {
            Self::List(_) => output.table(
                &client.list(&path, &query, None).await?,
                &["position", "message", "time", "attempts", "cause", "detail"],
                "There are no such dead letters.",
            ),
            Self::Replay { .. } => {
                let request = client.request(Method::POST, &[&path[..], &["replay"]].concat(), &query)?;
                let reply = client.send::<Value>(request).await?.body;
                let count = counted(reply["count"].as_u64().unwrap_or(0), "dead letter");
                output.result(&reply, format!("Replaying {count}."))
            }
            Self::Delete { approval, .. } => {
                approval.require("This deletes these dead letters permanently.")?;
                client.delete(&path, &query).await?;
                output.result(&serde_json::json!({}), "Deleted the dead letters.")
            }
        }
    }
}
