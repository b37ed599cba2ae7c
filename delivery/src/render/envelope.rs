//! Belfry's own envelope: in the clear, as a JWE, and around Belfry's own messages.

use std::io::Write;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use belfry_broker::{
    Data, Message, MessageId, Notice, NoticeKind, Priority, Subscription, SubscriptionId, Timestamp,
};
use bytes::Bytes;
use serde_json::{Value, json};

use super::Recipient;
use crate::crypto::jwe::JweKey;

/// The envelope of a message, rendered once for all subscribers. It is UTF-8.
pub fn plain(topic: &str, message: &Message) -> Bytes {
    message.rendered("envelope", || {
        let Message { id, position, published_at, content, .. } = message;
        let mut envelope = Vec::with_capacity(content.raw().len() + 256);
        envelope.extend(format!(r#"{{"id":"{id}""#).bytes());
        member(&mut envelope, "topic", topic);
        member(&mut envelope, "position", position);
        member(&mut envelope, "type", &content.kind);
        member(&mut envelope, "timestamp", &published_at.to_string());
        member(&mut envelope, "subject", &content.subject);
        member(&mut envelope, "attributes", &content.attributes);
        if content.priority != Priority::Normal {
            member(&mut envelope, "priority", &content.priority);
        }
        match content.data() {
            // Spliced in, so that it arrives byte for byte.
            Data::Json(json) => {
                envelope.extend_from_slice(br#","data":"#);
                envelope.extend_from_slice(json.as_bytes());
            }
            Data::Text(text) => {
                member(&mut envelope, "content_type", content.content_type());
                member(&mut envelope, "data", text);
            }
            Data::Binary(bytes) => {
                member(&mut envelope, "content_type", content.content_type());
                member(&mut envelope, "data_base64", &BASE64_STANDARD.encode(bytes));
            }
        }
        envelope.push(b'}');
        envelope.into()
    })
}

fn member<T: serde::Serialize + ?Sized>(object: &mut Vec<u8>, name: &str, value: &T) {
    for part in [",\"", name, "\":"] {
        object.extend_from_slice(part.as_bytes());
    }
    serde_json::to_writer(object, value).expect("strings, numbers and maps of strings always serialise");
}

/// Renders messages for one subscription, encrypted if it is.
pub struct Envelopes {
    topic: Arc<str>,
    /// Boxed, since a key schedule is large and most sockets have none.
    key: Option<Box<([u8; 32], JweKey)>>,
}

impl Envelopes {
    pub fn of(subscription: &Subscription) -> Self {
        let key = wanted_key(subscription).map(|key| Box::new((*key, JweKey::new(key))));
        Self { topic: subscription.topic.clone(), key }
    }

    /// False once the subscription's key has been rotated, or `encrypted` has changed.
    pub fn is_for(&self, subscription: &Subscription) -> bool {
        self.key.as_ref().map(|key| &key.0) == wanted_key(subscription)
    }

    /// The envelope as a compact JWE, if the subscription is encrypted.
    pub fn jwe(&self, message: &Message) -> Option<String> {
        Some(self.key.as_ref()?.1.seal(&plain(&self.topic, message)))
    }

    /// It is UTF-8.
    pub fn message(&self, message: &Message) -> Bytes {
        let envelope = plain(&self.topic, message);
        let Some((_, key)) = self.key.as_deref() else { return envelope };
        let mut json = Vec::with_capacity(key.sealed_length(&envelope) + 96);
        write!(json, r#"{{"id":"{}","position":{},"jwe":""#, message.id, message.position)
            .expect("a vector takes every write");
        key.seal_onto(&envelope, &mut json);
        json.extend_from_slice(b"\"}");
        json.into()
    }
}

fn wanted_key(subscription: &Subscription) -> Option<&[u8; 32]> {
    subscription.settings.encrypted.then_some(&subscription.secrets.encryption_key)
}

/// Belfry's own messages. They have no position, and are never encrypted.
pub enum Own {
    Confirm {
        subscription: SubscriptionId,
        url: String,
    },
    Expiring {
        subscription: SubscriptionId,
        expires_at: Timestamp,
    },
    Test {
        subscription: SubscriptionId,
    },
    /// Retention has deleted `from..=to`.
    Gap {
        from: u64,
        to: u64,
    },
}

impl Own {
    pub fn render(&self, topic: &str, id: MessageId, time: Timestamp) -> Bytes {
        let (kind, data) = match self {
            Self::Confirm { subscription, url } => (
                "belfry.subscription.confirm",
                json!({"subscription": subscription.to_string(), "confirm_url": url}),
            ),
            Self::Expiring { subscription, expires_at } => (
                "belfry.subscription.expiring",
                json!({"subscription": subscription.to_string(), "expires_at": expires_at.to_string()}),
            ),
            Self::Test { subscription } => {
                ("belfry.subscription.test", json!({"subscription": subscription.to_string()}))
            }
            Self::Gap { from, to } => ("belfry.gap", json!({"from": from, "to": to})),
        };
        let mut envelope = format!(r#"{{"id":"{id}""#).into_bytes();
        member(&mut envelope, "topic", topic);
        member(&mut envelope, "position", &Value::Null);
        member(&mut envelope, "type", kind);
        member(&mut envelope, "timestamp", &time.to_string());
        member(&mut envelope, "subject", &Value::Null);
        member(&mut envelope, "attributes", &json!({}));
        member(&mut envelope, "data", &data);
        envelope.push(b'}');
        envelope.into()
    }
}

/// The envelope of a notice, if Belfry's own format has one for its kind.
pub(crate) fn notice(to: &Recipient, notice: &Notice) -> Option<Bytes> {
    let subscription = to.subscription.id;
    let own = match notice.kind {
        NoticeKind::Confirm => {
            Own::Confirm { subscription, url: to.context.links.url(&notice.confirmation_link()) }
        }
        NoticeKind::Expiring => Own::Expiring { subscription, expires_at: to.subscription.expires_at()? },
        NoticeKind::Test => Own::Test { subscription },
        NoticeKind::Farewell => return None,
    };
    Some(own.render(&to.subscription.topic, notice.id, notice.created_at))
}
