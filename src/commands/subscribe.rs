//! `belfry subscribe`

use std::collections::BTreeMap;

use anyhow::Result;
use belfry_broker::{Field, Transport};
use serde_json::json;

use super::subscriptions::FIRST_FIELDS;
use super::wait_until_confirmed;
use crate::args::{Country, FilterArgs, Pair, Seconds, position_or_text, read_endpoint, without_unset};
use crate::client::Client;
use crate::exit::Exit;
use crate::output::{Output, text_of};

#[derive(clap::Args)]
pub struct Subscribe {
    /// The topic to subscribe to. An admin key creates it if need be
    topic: String,
    /// A URL, an email address or a phone number
    #[arg(required_unless_present = "transport")]
    endpoint: Option<String>,
    /// Needed only if the endpoint does not imply it
    #[arg(long, value_parser = Transport::WORDS.to_vec())]
    transport: Option<String>,
    /// Unique in the topic. A websocket or pull subscription needs one
    #[arg(long)]
    name: Option<String>,
    /// The country of a number that has no +, such as GB
    #[arg(long, value_name = "CODE")]
    country: Option<Country>,
    #[command(flatten)]
    filter: FilterArgs,
    /// Encrypt each message for this subscriber
    #[arg(long)]
    encrypted: bool,
    /// Send one message at a time, in order
    #[arg(long)]
    ordered: bool,
    /// End it unless it is renewed within this time, such as 30d
    #[arg(long, value_name = "DURATION")]
    expires_in: Option<Seconds>,
    /// Skip confirmation, because the endpoint has already agreed. Requires an admin key
    #[arg(long)]
    skip_confirmation: bool,
    /// Return only once the endpoint has confirmed
    #[arg(long)]
    wait: bool,
    /// now, earliest, a position or an RFC 3339 time
    #[arg(long, value_name = "POSITION")]
    start: Option<String>,
    /// The waits between attempts, such as 5s,1m,1h
    #[arg(long, value_name = "DURATIONS", value_delimiter = ',')]
    retry_delays: Vec<Seconds>,
    /// The time limit of one send
    #[arg(long, value_name = "DURATION")]
    timeout: Option<Seconds>,
    /// The maximum number of sends per second
    #[arg(long, value_name = "N")]
    rate_limit: Option<f64>,
    /// An extra header for a webhook. Repeat it for more
    #[arg(long = "header", value_name = "NAME=VALUE")]
    headers: Vec<Pair>,
    /// Sign with this whsec_ secret instead of a generated one
    #[arg(long, value_name = "SECRET")]
    signing_secret: Option<String>,
    #[arg(long)]
    description: Option<String>,
}

impl Subscribe {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let mut transport: Option<Transport> = self.transport.as_deref().map(str::parse).transpose()?;
        let mut endpoint = self.endpoint;
        // A browser's keys come with its endpoint as JSON, which only the server parses.
        let is_json = transport.is_some_and(|transport| transport.spec().has(Field::Keys));
        if let Some(typed) = endpoint.as_deref().filter(|_| !is_json) {
            let read =
                read_endpoint(typed, transport, self.country).map_err(|why| Exit::Invalid.because(why))?;
            (transport, endpoint) = (Some(read.0), Some(read.1));
        }
        let headers: BTreeMap<_, _> = self.headers.iter().map(|Pair(name, value)| (name, value)).collect();
        let request = without_unset(json!({
            "transport": transport.map(Transport::as_str),
            "endpoint": endpoint,
            "name": self.name,
            "filter": self.filter.to_json(),
            "encrypted": self.encrypted,
            "ordered": self.ordered,
            "expires_in": self.expires_in,
            "skip_confirmation": self.skip_confirmation,
            "start": self.start.as_deref().map(position_or_text),
            "retry_delays": self.retry_delays,
            "timeout": self.timeout,
            "rate_limit": self.rate_limit,
            "headers": headers,
            "signing_secret": self.signing_secret,
            "description": self.description,
        }));
        let reply = client.post(&["topics", &self.topic, "subscriptions"], &request).await?;
        let mut subscription = reply.body;
        if !reply.created {
            output.hint("This subscription exists already.");
        }
        // The secrets are printed before the wait, because a webhook needs them to confirm.
        if !output.json {
            output.some_fields(
                &subscription,
                &[FIRST_FIELDS, &["signing_secret", "encryption_key", "token"]].concat(),
            )?;
        }
        if ["pending", "cancelled"].contains(&text_of(&subscription["state"]).as_str()) {
            let endpoint = text_of(&subscription["endpoint"]);
            if self.wait {
                output.hint(format!("Waiting for {endpoint} to confirm…"));
                let confirmed = wait_until_confirmed(client, &text_of(&subscription["id"])).await?;
                for field in ["state", "state_reason"] {
                    subscription[field] = confirmed[field].clone();
                }
                output.hint(format!("{endpoint} has confirmed."));
            } else {
                output.hint(format!("{endpoint} gets notifications once it confirms."));
            }
        }
        if output.json { output.record(&subscription, &[]) } else { Ok(()) }
    }
}
