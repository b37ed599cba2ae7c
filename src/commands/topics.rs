//! `belfry topics`

use anyhow::Result;
use reqwest::Method;
use serde_json::{Value, json};

use super::Approval;
use crate::args::{Seconds, without_unset};
use crate::client::Client;
use crate::output::Output;

#[derive(Default, clap::Subcommand)]
pub enum Topics {
    /// List the topics (the default)
    #[default]
    List,
    /// Create a topic, or change the settings that are given
    Create {
        topic: String,
        #[arg(long)]
        description: Option<String>,
        /// How long messages are kept, such as 12h or 30d [default: 7d]
        #[arg(long, value_name = "DURATION")]
        retention: Option<Seconds>,
        /// Keep every message
        #[arg(long, conflicts_with = "retention")]
        keep_all: bool,
        /// Encrypt its messages at rest and in every delivery. Fixed at creation
        #[arg(long)]
        sensitive: bool,
        /// Where its messages are stored. Fixed at creation
        #[arg(long, value_parser = ["sql", "jetstream"])]
        log: Option<String>,
    },
    /// Show one topic
    Show { topic: String },
    /// Show how many messages and bytes each topic stores
    Usage,
    /// Show a message's delivery status for each subscription
    Deliveries {
        topic: String,
        /// The message's id
        message: String,
    },
    /// Delete a topic, with its messages and subscriptions
    Delete {
        topic: String,
        #[command(flatten)]
        approval: Approval,
    },
}

impl Topics {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::List => output.table(
                &client.list(&["topics"], &[], None).await?,
                &["name", "next_position", "subscriptions", "retention", "sensitive", "description"],
                "There are no topics. Make one with `belfry topics create NAME`.",
            ),
            Self::Create { topic, description, retention, keep_all, sensitive, log } => {
                let mut settings = without_unset(json!({
                    "description": description, "retention": retention, "sensitive": sensitive, "log": log,
                }));
                if keep_all {
                    settings["retention"] = Value::Null;
                }
                let request = client.request(Method::PUT, &["topics", &topic], &[])?.json(&settings);
                let reply = client.send::<Value>(request).await?;
                let verb = if reply.created { "Created" } else { "Updated" };
                output.result(&reply.body, format!("{verb} the topic {topic}."))
            }
            Self::Show { topic } => output.record(&client.get(&["topics", &topic]).await?, &["name"]),
            Self::Usage => output.table(
                &client.list(&["usage"], &[], None).await?,
                &["topic", "messages", "bytes"],
                "There are no topics.",
            ),
            Self::Deliveries { topic, message } => {
                let path: [&str; 5] = ["topics", &topic, "messages", &message, "deliveries"];
                let mut items = client.list(&path, &[], None).await?;
                if !output.json {
                    for item in &mut items {
                        item["detail"] = item["dead_letter"]["detail"].clone();
                    }
                }
                let columns = &["subscription", "name", "endpoint", "state", "detail"];
                output.table(&items, columns, "The topic has no subscriptions.")
            }
            Self::Delete { topic, approval } => {
                approval.require(&format!("This deletes {topic} with its messages and subscriptions."))?;
                client.delete(&["topics", &topic], &[]).await?;
                output.result(&json!({ "deleted": topic }), format!("Deleted the topic {topic}."))
            }
        }
    }
}
