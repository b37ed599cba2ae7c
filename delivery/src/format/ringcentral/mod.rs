//! RingCentral's notifications. Every transport carries the same envelope; only WebHook is pushed.

mod extension;

use std::borrow::Cow;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use belfry_broker::{Format, Message, MessageId, Notice, NoticeKind, Settings, Subscription, Timestamp};
use http::HeaderValue;
use http::header::{ACCEPT, CONTENT_TYPE, USER_AGENT};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

pub use self::extension::Extension;
use super::Formatter;
use crate::render::{Recipient, single};
use crate::request::{NoticeRequest, RenderError, Request};

pub const FORMAT: Format = Format { name: "ringcentral", carries_jwe: false };
/// Events are the messages of this topic: a type is a resource path, and the data a `body`.
pub const TOPIC: &str = "ringcentral";
pub const AGENT: HeaderValue = HeaderValue::from_static("RingCentral-Webhook/8.3");

/// What a subscription of this format keeps in its metadata.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Profile {
    pub extension_id: String,
    /// The owner of the key that was the OAuth client.
    pub client: String,
    /// Every filter, as replies show them.
    pub filters: Vec<String>,
    /// The filters but the reminder, in the order of the subscription's `any_of`.
    pub events: Vec<String>,
    pub reminder: Option<String>,
    /// Whether PubNub payloads are encrypted.
    pub encrypted: bool,
    /// The connection that has a WebSocket subscription now.
    pub holder: Option<String>,
}

impl Profile {
    pub fn of(settings: &Settings) -> Self {
        settings
            .metadata
            .get(FORMAT.name)
            .and_then(|stored| Self::deserialize(stored).ok())
            .unwrap_or_default()
    }

    pub fn store(&self, settings: &mut Settings) {
        settings.metadata.insert(FORMAT.name.into(), json!(self));
    }
}

/// An id as RingCentral spells it.
pub fn uuid(id: u128) -> String {
    Uuid::from_u128(id).to_string()
}

/// Renders the envelopes of one subscription.
pub struct Notifications<'a> {
    subscription: &'a Subscription,
    pub profile: Profile,
}

impl<'a> Notifications<'a> {
    pub fn of(subscription: &'a Subscription) -> Self {
        Self { subscription, profile: Profile::of(&subscription.settings) }
    }

    /// Its `event` is the first filter that matches.
    pub fn message(&self, message: &Message) -> String {
        let content = &message.content;
        let mut filters = self.subscription.settings.filter.any_of.iter().zip(&self.profile.events);
        // None does if the filters have changed since the message was picked.
        let event =
            filters.find(|(filter, _)| filter.matches(content)).map_or(&content.kind, |(_, text)| text);
        let body = (content.as_json())
            .unwrap_or_else(|| Cow::Owned(format!("\"{}\"", BASE64_STANDARD.encode(content.raw()))));
        self.envelope(message.id, event, message.published_at, &body)
    }

    /// None unless the subscription has a reminder filter.
    pub fn reminder(&self, id: MessageId, time: Timestamp) -> Option<String> {
        let event = self.profile.reminder.as_ref()?.replacen('~', &uuid(self.subscription.id.0), 1);
        let left = self.subscription.expires_at()?.since(Timestamp::now()).as_secs();
        Some(self.envelope(id, &event, time, &json!({"expiresIn": left}).to_string()))
    }

    /// The body is spliced in, so that it arrives byte for byte. An event whose data is null has none.
    fn envelope(&self, id: MessageId, event: &str, time: Timestamp, body: &str) -> String {
        let (id, subscription) = (uuid(id.0), uuid(self.subscription.id.0));
        let (event, owner) = (Value::from(event), Value::from(&*self.profile.extension_id));
        let (name, body) = if body.trim() == "null" { ("", "") } else { (r#","body":"#, body) };
        format!(
            r#"{{"uuid":"{id}","event":{event},"timestamp":"{time}","subscriptionId":"{subscription}","ownerId":{owner}{name}{body}}}"#
        )
    }
}

pub(super) struct RingCentral;

impl Formatter for RingCentral {
    fn messages(&self, to: &Recipient, messages: &[Arc<Message>]) -> Result<Request, RenderError> {
        let message = single(messages)?;
        post(to, Notifications::of(&to.subscription).message(message))
    }

    fn notice(&self, to: &Recipient, notice: &Notice) -> Option<NoticeRequest> {
        if notice.kind != NoticeKind::Expiring {
            return None;
        }
        let reminder = Notifications::of(&to.subscription).reminder(notice.id, notice.created_at)?;
        post(to, reminder).ok().map(NoticeRequest::from)
    }
}

fn post(to: &Recipient, envelope: String) -> Result<Request, RenderError> {
    let mut request = to.post(envelope.into())?;
    request.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json; charset=UTF-8"));
    request.headers.insert(ACCEPT, HeaderValue::from_static("application/json"));
    request.headers.insert(USER_AGENT, AGENT);
    Ok(Request::Http(request))
}
