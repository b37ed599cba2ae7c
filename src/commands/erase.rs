//! `belfry erase`

use anyhow::Result;
use reqwest::Method;
use serde_json::{Value, json};

use super::{Approval, LONG_JOB};
use crate::client::Client;
use crate::output::{Output, counted};

#[derive(clap::Args)]
pub struct Erase {
    /// An email address, a phone number with its country code, or a URL
    endpoint: String,
    #[command(flatten)]
    approval: Approval,
}

impl Erase {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let Self { endpoint, approval } = self;
        approval.require(&format!("This deletes the subscriptions and the history of {endpoint}."))?;
        let request =
            client.request(Method::POST, &["erasures"], &[])?.json(&json!({ "endpoint": endpoint }));
        let erasure = client.send::<Value>(request.timeout(LONG_JOB)).await?.body;
        let had = counted(erasure["count"].as_u64().unwrap_or_default(), "subscription");
        output.result(&erasure, format!("Erased {endpoint}, which had {had}."))
    }
}
