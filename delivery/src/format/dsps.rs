//! DSPS's formats: a message as pollers get it, and the outgoing webhook.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use belfry_broker::{Format, Message, MessageId, Notice, NoticeKind, Settings};
use bytes::Bytes;
use http::Method;
use serde_json::Value;

use super::Formatter;
use crate::render::{Recipient, single};
use crate::request::{NoticeRequest, RenderError, Report, Request, Verdict};

pub const POLLING: Format = Format { name: "dsps", carries_jwe: false };
pub const WEBHOOK: Format = Format { name: "dsps-webhook", carries_jwe: false };
const METHOD_KEY: &str = "dsps_method";

/// Whether DSPS allows this as the id of a channel, a subscriber or a message.
pub fn is_id(text: &str) -> bool {
    let allowed = |byte| matches!(byte, b'0'..=b'9' | b'a'..=b'z' | b'_' | b'-');
    (1..=63).contains(&text.len()) && !text.starts_with(['_', '-']) && text.bytes().all(allowed)
}

/// The members `messageID` and `content` of a JSON object, without its braces.
pub fn members(message: &Message) -> Bytes {
    message.rendered("dsps", || {
        let content = &message.content;
        // Clients drop a message whose id they have seen, so a publisher's id is not used if it has Belfry's form.
        let own = content.publisher_id.clone().filter(|id| is_id(id) && id.parse::<MessageId>().is_err());
        let id = own.unwrap_or_else(|| message.id.to_string());
        match content.as_json() {
            Some(json) => format!(r#""messageID":"{id}","content":{json}"#),
            None => format!(
                r#""messageID":"{id}","content":"{}","contentEncoding":"base64""#,
                BASE64_STANDARD.encode(content.raw())
            ),
        }
        .into()
    })
}

pub fn set_method(settings: &mut Settings, method: &Method) {
    settings.metadata.insert(METHOD_KEY.into(), method.as_str().into());
}

pub(super) struct Webhook;

impl Formatter for Webhook {
    fn messages(&self, to: &Recipient, messages: &[Arc<Message>]) -> Result<Request, RenderError> {
        let message = single(messages)?;
        request(to, &members(message))
    }

    fn notice(&self, to: &Recipient, notice: &Notice) -> Option<NoticeRequest> {
        let test = format!(r#""messageID":"{}","content":{{"type":"belfry.subscription.test"}}"#, notice.id);
        (notice.kind == NoticeKind::Test).then(|| request(to, test.as_bytes()).ok())?.map(Into::into)
    }

    fn classify(&self, report: &mut Report) {
        if matches!(report.status, Some(401..=403 | 405..=407 | 410..=418 | 426 | 431 | 451 | 501)) {
            report.verdict = Verdict::Rejected;
        }
    }
}

fn request(to: &Recipient, members: &[u8]) -> Result<Request, RenderError> {
    let channel = Value::from(&*to.subscription.topic);
    let head = format!(r#"{{"type":"dsps.channel.outgoing-webhook","channelID":{channel},"#);
    let mut request = to.post([head.as_bytes(), members, b"}"].concat().into())?;
    let method = to.subscription.settings.metadata.get(METHOD_KEY).and_then(Value::as_str);
    request.method = method.and_then(|method| method.parse().ok()).unwrap_or(Method::PUT);
    Ok(Request::Http(request))
}
