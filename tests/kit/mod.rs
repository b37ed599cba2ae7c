//! The real server, and the peers that it talks to. Everything stays on loopback.
//!
//! ```ignore
//! let server = Server::start().await;
//! let hook = Receiver::start().await;
//! server.webhook("orders", &hook, json!({})).await;
//! server.publish("orders", json!({"data": 1})).await;
//! assert_eq!(hook.wait(1).await[0].json()["data"], 1);
//! ```

mod client;
mod crypto;
mod database;
mod gauge;
mod loss;
mod native;
mod receiver;
mod server;
mod smtp;
mod socket;
mod twilio;
mod wait;

pub use client::{Call, Client, Reply};
pub use crypto::{Authority, open_jwe};
pub use database::{Database, Stored, on_postgres};
pub use gauge::gauge;
pub use native::{Sub, column, positions};
pub use receiver::{Answer, Hit, Receiver};
pub use serde_json::{Value, json};
pub use server::{ADMIN_KEY, Builder, Server};
pub use smtp::{Mail, SmtpSink};
pub use socket::Socket;
pub use twilio::{Sms, Twilio};
pub use wait::{DEADLINE, Journal, eventually, eventually_some, pause, within};

/// The URLs in a text, in order.
pub fn links(text: &str) -> Vec<String> {
    text.split(|c: char| c.is_whitespace() || "<>\"".contains(c))
        .filter(|word| word.starts_with("http://") || word.starts_with("https://"))
        .map(str::to_owned)
        .collect()
}
