//! The commands that talk to a running server, one per file, and what they share.

pub mod dead_letters;
pub mod erase;
pub mod keys;
pub mod projects;
pub mod publish;
pub mod subscribe;
pub mod subscriptions;
pub mod tail;
pub mod topics;

use std::io::{self, IsTerminal};
use std::time::Duration;

use anyhow::Result;
use serde_json::Value;

use crate::client::Client;
use crate::exit::Exit;
use crate::output::{remark, text_of};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// The time limit of a request that may work through much of the database.
const LONG_JOB: Duration = Duration::from_hours(1);

/// Waits until the endpoint has confirmed, and returns the subscription.
pub async fn wait_until_confirmed(client: &Client, id: &str) -> Result<Value> {
    loop {
        let subscription = client.get(&["subscriptions", id]).await?;
        match text_of(&subscription["state"]).as_str() {
            "pending" | "cancelled" => tokio::time::sleep(POLL_INTERVAL).await,
            "expired" => {
                return Err(Exit::NotFound
                    .because("The subscription expired before it was confirmed.")
                    .into());
            }
            _ => return Ok(subscription),
        }
    }
}

#[derive(clap::Args)]
pub struct Approval {
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
}

impl Approval {
    /// Asks before an action that cannot be undone. Returns an error unless the user agrees.
    fn require(&self, consequence: &str) -> Result<()> {
        if self.yes {
            return Ok(());
        }
        if !io::stdin().is_terminal() {
            return Err(Exit::Invalid.because(format!("{consequence} Add --yes to go ahead.")).into());
        }
        remark(format!("{consequence} Go ahead? [y/N]"));
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        match answer.trim().to_lowercase().as_str() {
            "y" | "yes" => Ok(()),
            _ => Err(Exit::Failed.because("Nothing was changed.").into()),
        }
    }
}
