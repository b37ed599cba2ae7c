//! `belfry listen`: a receiver for trying things out. It creates its own subscription, and deletes it on
//! exit.

mod webhook;

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use belfry_broker::random_token;
use belfry_delivery::crypto::jwe::JweKey;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::sleep;

use self::webhook::Receiver;
use crate::args::FilterArgs;
use crate::client::{Client, Stream};
use crate::commands::wait_until_confirmed;
use crate::exit::Exit;
use crate::output::{Output, remark, text_of};

/// The subscription has an expiry, so it ends by itself if the listener is killed.
const EXPIRES_IN: Duration = Duration::from_mins(10);
const RENEWAL_INTERVAL: Duration = Duration::from_mins(1);

#[derive(clap::Args)]
pub struct Listen {
    /// The topic to listen to. An admin key creates it if need be
    topic: String,
    /// How messages arrive. A webhook on loopback needs `serve --dev`, or `allow_networks`
    #[arg(long, value_enum, default_value = "webhook")]
    transport: SourceKind,
    /// Have messages encrypted, and decrypt them here
    #[arg(long)]
    encrypted: bool,
    #[command(flatten)]
    filter: FilterArgs,
    /// End after this many messages
    #[arg(long, short = 'n', value_name = "N")]
    count: Option<u64>,
    /// The address that the webhook listens on
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:0")]
    bind: SocketAddr,
    /// The URL at which the server reaches that address, if a tunnel or proxy is between
    #[arg(long, value_name = "URL", requires = "bind")]
    endpoint: Option<String>,
}

// The transports that this command can receive by.
#[derive(Clone, Copy, clap::ValueEnum)]
enum SourceKind {
    Webhook,
    Websocket,
}

impl Listen {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        // Signals are caught before the subscription is created, so that none can leave it behind.
        let interrupted = interruption()?;
        let receiver = match self.transport {
            SourceKind::Webhook => Some(Receiver::start(self.bind).await?),
            SourceKind::Websocket => None,
        };
        let subscription = self.subscribe(client, receiver.as_ref()).await?;
        let id = text_of(&subscription["id"]);
        let outcome = tokio::select! {
            outcome = self.print_messages(client, &subscription, receiver, output) => outcome,
            outcome = keep_renewing(client, &id) => outcome,
            () = interrupted => Ok(()),
        };
        match client.delete(&["subscriptions", &id], &[]).await {
            Ok(_) => remark(format!("Removed the subscription {id}.")),
            Err(failure) => remark(format!("The subscription {id} is left to expire. {failure}")),
        }
        outcome
    }

    async fn subscribe(&self, client: &Client, receiver: Option<&Receiver>) -> Result<Value> {
        let mut request = match receiver {
            // The receiver chooses the secret, so it can answer the very first challenge.
            Some(receiver) => json!({
                "transport": "webhook",
                "endpoint": self.endpoint.as_ref().unwrap_or(&receiver.url),
                "signing_secret": receiver.secret,
                "ordered": true,
            }),
            None => json!({ "transport": "websocket" }),
        };
        request["name"] = format!("listen-{}", random_token(8)).into();
        request["description"] = "Made by `belfry listen`".into();
        request["expires_in"] = EXPIRES_IN.as_secs().into();
        if self.encrypted {
            request["encrypted"] = true.into();
        }
        if let Some(filter) = self.filter.to_json() {
            request["filter"] = filter;
        }
        match client.post(&["topics", &self.topic, "subscriptions"], &request).await {
            Ok(reply) => Ok(reply.body),
            Err(mut failure) => {
                if failure.is("endpoint_forbidden") {
                    failure.detail += " Use `--transport websocket`, which works with any server.";
                }
                Err(failure.into())
            }
        }
    }

    async fn print_messages(
        &self,
        client: &Client,
        subscription: &Value,
        receiver: Option<Receiver>,
        output: Output,
    ) -> Result<()> {
        let (id, key) = (text_of(&subscription["id"]), encryption_key(subscription)?);
        let (mut source, by) = match receiver {
            Some(receiver) => {
                output.hint(format!("Waiting for the server's challenge at {}…", receiver.url));
                wait_until_confirmed(client, &id).await?;
                (Source::Webhook(receiver), "webhook")
            }
            None => {
                (Source::Socket(Stream::open(client, "subscriptions", &id, None).await?.into()), "websocket")
            }
        };
        remark(format!("Listening to {} by {by}, as {id}.", self.topic));
        let verified = if matches!(source, Source::Webhook(_)) { ", verified" } else { "" };
        for _ in 0..self.count.unwrap_or(u64::MAX) {
            let body = source.next().await?;
            match decrypt(&body, key.as_ref())? {
                Some(envelope) => output.envelope(&envelope, &format!("[{by}{verified}, decrypted] "))?,
                None => output.envelope(&body, &format!("[{by}{verified}] "))?,
            }
        }
        Ok(())
    }
}

enum Source {
    Webhook(Receiver),
    Socket(Box<Stream>),
}

impl Source {
    async fn next(&mut self) -> Result<String> {
        match self {
            Self::Webhook(receiver) => receiver.next().await,
            Self::Socket(stream) => {
                stream.acknowledge().await;
                Ok(stream.next().await?)
            }
        }
    }
}

/// A sensitive topic encrypts even without `--encrypted`, so the server's reply decides whether there is a
/// key.
fn encryption_key(subscription: &Value) -> Result<Option<JweKey>> {
    let Some(text) = subscription["encryption_key"].as_str() else { return Ok(None) };
    let key = BASE64_URL_SAFE_NO_PAD.decode(text).ok().and_then(|bytes| bytes.try_into().ok());
    Ok(Some(JweKey::new(&key.context("The server's encryption key is not 32 bytes in base64url.")?)))
}

/// The envelope inside `body`, if that is encrypted.
fn decrypt(body: &str, key: Option<&JweKey>) -> Result<Option<String>> {
    #[derive(Deserialize)]
    struct Encrypted {
        jwe: Option<String>,
    }
    let Encrypted { jwe: Some(jwe) } = serde_json::from_str(body)? else { return Ok(None) };
    let plain = key.context("An encrypted message came, but the subscription had no key.")?.open(&jwe)?;
    Ok(Some(String::from_utf8(plain)?))
}

async fn keep_renewing(client: &Client, id: &str) -> Result<()> {
    loop {
        sleep(RENEWAL_INTERVAL).await;
        match client.post(&["subscriptions", id, "renew"], &json!({})).await {
            Ok(_) => {}
            Err(failure) if failure.exit == Exit::Unavailable => remark(failure),
            Err(failure) => return Err(failure.into()),
        }
    }
}

/// A future that completes on Ctrl-C, on `kill`, or when the terminal closes.
fn interruption() -> Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = hangup.recv() => {}
        }
    })
}
