//! What KakaoCloud Pub/Sub's subscribers get: pulled and pushed messages, and exported files.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use belfry_broker::{Attribute, Content, Data, Format, Message, Notice, Settings, Transport};
use bytes::Bytes;
use http::HeaderValue;
use serde::{Deserialize, Serialize};
use serde_json::json;
use url::form_urlencoded;

use super::Formatter;
use crate::render::Recipient;
use crate::render::file::{self, Naming};
use crate::request::{NoticeRequest, RenderError, Request};

pub const KAKAO: Format = Format { name: "kakao", carries_jwe: false };

/// What a subscription keeps in its metadata.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Options {
    /// As it was asked for. It counts only while payloads are wrapped.
    pub push_batch_size: usize,
    pub unwrap_payload: bool,
    pub write_metadata: bool,
    pub file_prefix: String,
    pub file_suffix: String,
    pub channel_count: usize,
}

impl Options {
    pub fn of(settings: &Settings) -> Self {
        let stored = settings.metadata.get(KAKAO.name);
        stored.and_then(|stored| Self::deserialize(stored).ok()).unwrap_or_default()
    }

    pub fn store(&self, settings: &mut Settings) {
        settings.metadata.insert(KAKAO.name.into(), json!(self));
    }
}

/// A `PubsubMessage` as JSON, rendered once for all subscribers.
pub fn message(message: &Message) -> Bytes {
    message.rendered(KAKAO.name, || {
        let rendered = json!({
            "data": BASE64_STANDARD.encode(data(&message.content)),
            "attributes": attributes(&message.content),
            "messageId": message.id.hex(),
            "publishTime": message.published_at.to_string(),
        });
        rendered.to_string().into()
    })
}

/// The bytes as they were published, except that a JSON string loses its quotes.
fn data(content: &Content) -> Bytes {
    match content.as_text() {
        Some(Cow::Owned(unquoted)) => unquoted.into(),
        _ => content.raw().clone(),
    }
}

/// Values are strings here, so a list goes as its JSON.
fn attributes(content: &Content) -> BTreeMap<&str, Cow<'_, str>> {
    let mut attributes = BTreeMap::new();
    for (name, attribute) in &content.attributes {
        let value = match attribute {
            Attribute::One(value) => Cow::Borrowed(value.as_str()),
            Attribute::Many(values) => Cow::Owned(json!(values).to_string()),
        };
        attributes.insert(name.as_str(), value);
    }
    attributes
}

pub(super) struct Kakao;

impl Formatter for Kakao {
    fn messages(&self, to: &Recipient, messages: &[Arc<Message>]) -> Result<Request, RenderError> {
        let options = Options::of(&to.subscription.settings);
        match messages {
            _ if to.subscription.transport == Transport::Storage => export(to, &options, messages),
            _ if !options.unwrap_payload => wrapped(to, messages),
            [message] => unwrapped(to, message, options.write_metadata),
            _ => Err(RenderError::because("An unwrapped push holds one message.")),
        }
    }

    fn notice(&self, _: &Recipient, _: &Notice) -> Option<NoticeRequest> {
        None
    }
}

fn name_of(to: &Recipient) -> &str {
    to.subscription.name.as_deref().unwrap_or_default()
}

fn wrapped(to: &Recipient, messages: &[Arc<Message>]) -> Result<Request, RenderError> {
    let (name, topic) = (json!(name_of(to)), json!(to.subscription.topic));
    let head = format!(r#"{{"subscription":{name},"topic":{topic},"messages":["#);
    let list = messages.iter().map(|one| message(one)).collect::<Vec<_>>().join(&b',');
    to.post([head.as_bytes(), &list, b"]}"].concat().into()).map(Request::Http)
}

fn unwrapped(to: &Recipient, message: &Message, with_metadata: bool) -> Result<Request, RenderError> {
    let content = &message.content;
    let content_type = match content.data() {
        Data::Json(json) if json.trim_start().starts_with('"') => "text/plain; charset=utf-8",
        _ => content.content_type(),
    };
    let mut headers = vec![("content-type", content_type.to_owned())];
    if with_metadata {
        let encoded = |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect();
        let attributes =
            form_urlencoded::Serializer::new(String::new()).extend_pairs(attributes(content)).finish();
        headers.extend([
            ("x-pubsub-subscription", encoded(name_of(to))),
            ("x-pubsub-topic", encoded(&to.subscription.topic)),
            ("x-pubsub-message-id", message.id.hex()),
            ("x-pubsub-publish-time", message.published_at.to_string()),
            ("x-pubsub-attributes", attributes),
        ]);
    }
    let mut request = to.post(data(content))?;
    for (name, value) in headers {
        let value = HeaderValue::try_from(value)
            .map_err(|_| RenderError::because(format!("Its {name} fits no header.")))?;
        request.headers.insert(name, value);
    }
    Ok(Request::Http(request))
}

fn export(to: &Recipient, options: &Options, messages: &[Arc<Message>]) -> Result<Request, RenderError> {
    let mut body = Vec::new();
    for message in messages {
        body.extend_from_slice(&data(&message.content));
        body.push(b'\n');
    }
    let naming = Naming { prefix: &options.file_prefix, label: name_of(to), suffix: &options.file_suffix };
    file::of_batch(to, &naming, messages, body)
}
