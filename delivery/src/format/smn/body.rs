//! The signed JSON that an HTTP subscriber gets.

use std::borrow::Cow;
use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use belfry_broker::{Message, MessageId, Notice, NoticeKind, Timestamp};
use serde_json::Value;
use url::form_urlencoded::byte_serialize;

use super::{CONFIRM_PATH, UNSUBSCRIBE_PATH, certificate_file, protocol, subscription_urn, topic_urn};
use crate::render::Recipient;
use crate::request::RenderError;

pub(super) const NOTIFICATION: &str = "Notification";

/// No signed field depends on the subscriber, so a message is signed once per text variant.
pub(super) fn notification(to: &Recipient, message: &Message) -> Result<Vec<u8>, RenderError> {
    let content = &message.content;
    let protocol = protocol(&to.subscription);
    let variant = content.variants.get(protocol);
    let rendering = match (variant, protocol) {
        (None, _) => "smn",
        (Some(_), "https") => "smn https",
        (Some(_), _) => "smn http",
    };
    let shared = message.rendered(rendering, || {
        let text = variant.map(Cow::from).or_else(|| content.as_text());
        let text = text.unwrap_or_else(|| BASE64_STANDARD.encode(content.raw()).into());
        // Receivers disagree on whether an empty subject is signed.
        let subject = content.subject.as_deref().filter(|subject| !subject.is_empty());
        let subject = subject.map(|subject| ("subject", subject));
        signed(to, NOTIFICATION, message.id, message.published_at, &text, subject).unwrap_or_default().into()
    });
    with_unsubscribe_url(to, &shared).ok_or_else(|| RenderError::because("The message could not be signed."))
}

/// The type and body of one of Belfry's own messages, if SMN has an equivalent.
pub(super) fn notice(to: &Recipient, notice: &Notice) -> Option<(&'static str, Vec<u8>)> {
    let topic = topic_of(to);
    let (kind, text) = match notice.kind {
        NoticeKind::Confirm => (
            "SubscriptionConfirmation",
            format!("To get the messages of the topic {topic}, visit the subscribe_url within 48 hours."),
        ),
        NoticeKind::Farewell => (
            "UnsubscribeConfirmation",
            format!(
                "You have left the topic {topic}. To come back, visit the subscribe_url within 48 hours."
            ),
        ),
        NoticeKind::Test => {
            let body = signed(to, NOTIFICATION, notice.id, notice.created_at, "This is a test.", None)?;
            return Some((NOTIFICATION, with_unsubscribe_url(to, &body)?));
        }
        NoticeKind::Expiring => return None,
    };
    let url = format!("{}&token={}", link(to, CONFIRM_PATH, "topic_urn", &topic), notice.confirmation_link());
    Some((kind, signed(to, kind, notice.id, notice.created_at, &text, Some(("subscribe_url", &url)))?))
}

fn topic_of(to: &Recipient) -> String {
    topic_urn(&to.context.settings.smn_region, &to.subscription.project, &to.subscription.topic)
}

fn link(to: &Recipient, path: &str, name: &str, value: &str) -> String {
    format!(
        "{}{path}?{name}={}",
        to.context.links.base(),
        String::from_iter(byte_serialize(value.as_bytes()))
    )
}

/// A JSON object of the fields and their signature, which covers them in the order of their names.
fn signed(
    to: &Recipient,
    kind: &str,
    id: MessageId,
    time: Timestamp,
    message: &str,
    further: Option<(&str, &str)>,
) -> Option<Vec<u8>> {
    let (context, topic, id) = (&to.context, topic_of(to), id.hex());
    let signer = context.loaded_signer()?;
    let time = super::spell_time(time);
    let mut fields = BTreeMap::from([
        ("message", message),
        ("message_id", &id),
        ("timestamp", &time),
        ("topic_urn", &topic),
        ("type", kind),
    ]);
    fields.extend(further);
    let text: String = fields.iter().flat_map(|(name, value)| [*name, "\n", *value, "\n"]).collect();
    let signature = signer.sign(text.as_bytes());
    let signature = signature.inspect_err(|error| tracing::error!(%error, "RSA signing failed")).ok()?;
    let url =
        format!("{}/smn/{}", context.links.base(), certificate_file(&context.settings.smn_region, signer));
    fields.extend([("signature", &*signature), ("signature_version", "v1"), ("signing_cert_url", &url)]);
    serde_json::to_vec(&fields).ok()
}

/// Adds the one member that differs between subscribers.
fn with_unsubscribe_url(to: &Recipient, object: &[u8]) -> Option<Vec<u8>> {
    let urn = subscription_urn(&to.context.settings.smn_region, &to.subscription);
    let url = Value::from(link(to, UNSUBSCRIBE_PATH, "subscription_urn", &urn));
    Some([object.strip_suffix(b"}")?, format!(r#","unsubscribe_url":{url}}}"#).as_bytes()].concat())
}
