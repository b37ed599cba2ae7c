//! Web Push: the envelope, for a service worker to show.

use std::time::Duration;

use belfry_broker::{Message, Timestamp};
use bytes::Bytes;

use super::{Recipient, RenderError, Request};
use crate::transport::Push;

/// How long a push service holds what has no TTL of its own.
const DEFAULT_TTL: Duration = Duration::from_hours(24);

pub(super) fn message(to: &Recipient, message: &Message) -> Result<Request, RenderError> {
    let ttl = message.expires_at().map_or(DEFAULT_TTL, |end| end.since(Timestamp::now()));
    let urgency = message.content.attributes.get("urgency").and_then(|values| values.values().first());
    Ok(Request::Push(
        Push { ttl, urgency: urgency.cloned(), ..push(to, to.envelopes.message(message))? }.into(),
    ))
}

pub(super) fn own(to: &Recipient, envelope: Bytes) -> Option<Request> {
    Some(Request::Push(push(to, envelope).ok()?.into()))
}

fn push(to: &Recipient, payload: Bytes) -> Result<Push, RenderError> {
    let settings = &to.subscription.settings;
    let (endpoint, keys) = (to.url.clone().zip(settings.push_keys.as_deref().cloned()))
        .ok_or_else(|| RenderError::because("The subscription lacks a browser's endpoint or keys."))?;
    let (p256dh, auth, timeout) = (keys.p256dh, keys.auth, settings.timeout());
    Ok(Push { endpoint, p256dh, auth, payload, ttl: DEFAULT_TTL, urgency: None, timeout })
}
