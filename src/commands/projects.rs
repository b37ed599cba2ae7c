//! `belfry projects`

use anyhow::Result;
use reqwest::Method;
use serde_json::Value;

use crate::client::Client;
use crate::output::Output;

#[derive(Default, clap::Subcommand)]
pub enum Projects {
    /// List the projects (the default)
    #[default]
    List,
    /// Create a project: a space of its own for topics, subscriptions and keys
    Create { name: String },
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
        }
    }
}
