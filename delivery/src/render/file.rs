//! How the file of a batch of messages is named.

use std::sync::Arc;

use aws_lc_rs::digest::{Context, SHA256};
use belfry_broker::{Message, Timestamp};
use bytes::Bytes;

use super::Recipient;
use crate::request::{Object, RenderError, Request};

const MAX_NAME_BYTES: usize = 255;

/// The parts of `{prefix}YYYY/MM/DD/HH/{label}-{first}-{last}-{digest}{suffix}` that a format chooses.
pub(crate) struct Naming<'a> {
    pub prefix: &'a str,
    pub label: &'a str,
    pub suffix: &'a str,
}

/// The file of `messages`, which are in order. Its name follows from exactly which messages it
/// holds: a repeated batch replaces its own file, and one that is cut differently replaces none.
pub(crate) fn of_batch(
    to: &Recipient,
    naming: &Naming,
    messages: &[Arc<Message>],
    body: Vec<u8>,
) -> Result<Request, RenderError> {
    let (first, last) =
        messages.first().zip(messages.last()).ok_or_else(|| RenderError::because("It is empty."))?;
    let mut digest = Context::new(&SHA256);
    digest.update(&to.subscription.id.0.to_be_bytes());
    messages.iter().for_each(|message| digest.update(&message.id.0.to_be_bytes()));
    let digest = hex::encode(&digest.finish().as_ref()[..8]);
    let rest = format!("-{:012}-{:012}-{digest}{}", first.position, last.position, naming.suffix);
    let plain = |c: char| if c.is_ascii_alphanumeric() || c == '-' { c } else { '_' };
    let room = MAX_NAME_BYTES.saturating_sub(rest.len()).min(64);
    let label: String = naming.label.chars().map(plain).take(room).collect();
    Ok(object(to, naming.prefix, first.published_at, &(label + &rest), body.into()))
}

/// A file in the subscription's folder, filed under the hour of `time`.
pub(crate) fn object(to: &Recipient, prefix: &str, time: Timestamp, name: &str, body: Bytes) -> Request {
    let (project, hour) = (&to.subscription.project, time.to_datetime().format("%Y/%m/%d/%H"));
    let path = format!("{project}/{}/{prefix}{hour}/{name}", to.endpoint());
    Request::Object(Box::new(Object { path, body, timeout: to.subscription.settings.timeout() }))
}
