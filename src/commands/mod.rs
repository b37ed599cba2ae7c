//! The commands that talk to a running server, a file each, and what they share.

pub mod dead_letters;
pub mod keys;
pub mod projects;
pub mod publish;
pub mod subscribe;
pub mod subscriptions;
pub mod tail;
pub mod topics;
mod values;

use std::io::{self, IsTerminal, Read};
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use serde_json::Value;

pub use self::values::{FilterArgs, Seconds, stated};
use crate::client::Client;
use crate::exit::Exit;
use crate::output::{remark, text_of};

const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// Returns the subscription once its endpoint has agreed.
pub async fn wait_until_confirmed(client: &Client, id: &str) -> Result<Value> {
    loop {
        let subscription = client.get(&["subscriptions", id]).await?;
        match text_of(&subscription["state"]).as_str() {
            "pending" | "cancelled" => tokio::time::sleep(POLL_INTERVAL).await,
            "expired" => return Err(Exit::NotFound.because("The subscription expired unconfirmed.").into()),
            _ => return Ok(subscription),
        }
    }
}

/// The bytes of a file, or of standard input if the path is `-`.
pub fn read_input(path: &Path, most_mib: u64) -> Result<Vec<u8>> {
    let (mut bytes, limit) = (Vec::new(), (most_mib << 20) + 1);
    let (name, outcome) = if path == Path::new("-") {
        ("standard input".into(), io::stdin().take(limit).read_to_end(&mut bytes))
    } else {
        (
            path.display().to_string(),
            std::fs::File::open(path).and_then(|file| file.take(limit).read_to_end(&mut bytes)),
        )
    };
    match outcome {
        Ok(length) if (length as u64) < limit => Ok(bytes),
        Ok(_) => Err(Exit::Invalid.because(format!("Cannot read {name}: it is over {most_mib} MiB.")).into()),
        Err(error) => Err(Exit::Invalid.because(format!("Cannot read {name}: {error}.")).into()),
    }
}

#[derive(clap::Args)]
pub struct Consent {
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
}

impl Consent {
    /// Goes on only if the user agrees to what cannot be undone.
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
