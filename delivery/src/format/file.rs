//! Batches of messages as files: how they are named, and Belfry's own lines of envelopes.

use std::sync::Arc;

use aws_lc_rs::digest::{Context, SHA256};
use belfry_broker::{Message, Notice, NoticeKind, Timestamp};
use bytes::Bytes;

use super::envelope::Own;
use super::{Recipient, RenderError, Request};
use crate::transport::Object;

const MAX_NAME_BYTES: usize = 255;

/// The parts of `{prefix}YYYY/MM/DD/HH/{label}-{first}-{last}-{digest}{suffix}` that a format chooses.
pub(super) struct Naming<'a> {
    pub prefix: &'a str,
    pub label: &'a str,
    pub suffix: &'a str,
}

/// The file of `messages`, which are in order. Its name follows from exactly which messages it
/// holds: a repeated batch replaces its own file, and one that is cut differently replaces none.
pub(super) fn of_batch(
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

fn object(to: &Recipient, prefix: &str, time: Timestamp, name: &str, body: Bytes) -> Request {
    let (project, hour) = (&to.subscription.project, time.to_datetime().format("%Y/%m/%d/%H"));
    let path = format!("{project}/{}/{prefix}{hour}/{name}", to.endpoint());
    Request::Object(Object { path, body, timeout: to.subscription.settings.timeout() })
}

/// One envelope a line.
pub(super) fn envelopes(to: &Recipient, messages: &[Arc<Message>]) -> Result<Request, RenderError> {
    let mut body = Vec::new();
    for message in messages {
        // JSON has raw line breaks only between its tokens, where a space means the same.
        let unbroken = |byte: &u8| if matches!(byte, b'\n' | b'\r') { b' ' } else { *byte };
        body.extend(to.envelopes.message(message).iter().map(unbroken));
        body.push(b'\n');
    }
    let naming = Naming { prefix: "", label: &to.subscription.id.to_string(), suffix: ".jsonl" };
    of_batch(to, &naming, messages, body)
}

/// Of Belfry's own messages, storage gets only the test.
pub(super) fn notice(to: &Recipient, notice: &Notice) -> Option<Request> {
    (notice.kind == NoticeKind::Test).then(|| {
        let subscription = to.subscription.id;
        let line = Own::Test { subscription }.render(&to.subscription.topic, notice.id, notice.created_at);
        let name = format!("{subscription}-test-{}.jsonl", notice.id.hex());
        object(to, "", notice.created_at, &name, [&line[..], b"\n"].concat().into())
    })
}
