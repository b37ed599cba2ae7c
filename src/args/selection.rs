//! The flags that choose which subscriptions to list.

use belfry_broker::{State, Transport};
use serde_json::Value;

use crate::client::Client;
use crate::exit::Failure;

#[derive(Default, clap::Args)]
pub struct Selection {
    /// Only this topic's
    #[arg(long)]
    pub topic: Option<String>,
    /// Only those in this state
    #[arg(long, value_parser = State::WORDS.to_vec())]
    pub state: Option<String>,
    /// Only those of this transport
    #[arg(long, value_parser = Transport::WORDS.to_vec())]
    pub transport: Option<String>,
}

impl Selection {
    pub async fn list(&self, client: &Client) -> Result<Vec<Value>, Failure> {
        let query = [("state", self.state.clone()), ("transport", self.transport.clone())];
        match &self.topic {
            Some(topic) => client.list(&["topics", topic, "subscriptions"], &query, None).await,
            None => client.list(&["subscriptions"], &query, None).await,
        }
    }
}
