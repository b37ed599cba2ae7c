//! What all the APIs share. Nothing here chooses the shape of a reply: each API has its own.

mod auth;
mod body;
mod client;
mod json;
mod observe;
mod outbox;
mod query;
mod socket;
mod status;

pub(crate) use auth::Throttle;
pub use auth::{basic, bearer};
pub(crate) use body::BodyBudget;
pub use body::{BodyError, MAX_REQUEST_BYTES, Payload};
pub use client::Client;
pub(crate) use client::Peer;
pub use json::{json_text, parse_json, parse_messages, raw_json};
pub(crate) use observe::observe;
pub use observe::{Fault, RequestId};
pub use outbox::Outbox;
pub use query::query_value;
pub use socket::{Socket, Upgrade, discard_input};
pub use status::{retry_after, status_of};
