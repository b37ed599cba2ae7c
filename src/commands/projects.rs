//! `belfry projects`

use anyhow::Result;
use reqwest::Method;
use serde_json::{Value, json};

use super::{Approval, LONG_JOB};
use crate::client::Client;
use crate::output::Output;

#[derive(Default, clap::Subcommand)]
pub enum Projects {
    /// List the projects (the default)
    #[default]
    List,
    /// Create a project: a space of its own for topics, subscriptions and keys
    Create { name: String },
    /// Delete a project, with its keys, templates, topics, messages, subscriptions and history
    Delete {
        name: String,
        #[command(flatten)]
        approval: Approval,
    },
}

impl Projects {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::List => output.table(
                &client.list(&["projects"], &[], None).await?,
                &["name", "created_at"],
                "There are no projects.",
            ),
            Self::Create { name } => {
                let reply =
                    client.send::<Value>(client.request(Method::PUT, &["projects", &name], &[])?).await?;
                let news = if reply.created { "is created" } else { "exists already" };
                output.result(&reply.body, format!("The project {name} {news}."))
            }
            Self::Delete { name, approval } => {
                approval.require(&format!("This deletes the project {name} with everything in it."))?;
                let request = client.request(Method::DELETE, &["projects", &name], &[])?;
                client.send::<Value>(request.timeout(LONG_JOB)).await?;
                output.result(&json!({ "deleted": name }), format!("Deleted the project {name}."))
            }
        }
    }
}
