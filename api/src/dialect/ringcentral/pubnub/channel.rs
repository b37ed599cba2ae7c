//! The secrets of a PubNub subscription: its channel's name and its cipher key. Neither ever changes.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use belfry_broker::{Settings, Subscription, SubscriptionId, random_token, same_secret};
use belfry_delivery::crypto::ecb;
use belfry_delivery::format::ringcentral::FORMAT;
use serde::{Deserialize, Serialize};
use serde_json::json;

#[derive(Serialize, Deserialize)]
pub(in crate::dialect::ringcentral) struct Channel {
    /// A subscription's id appears in logs and notifications, so the channel's name needs this secret
    /// part too.
    secret: String,
    key: [u8; 16],
}

impl Channel {
    /// The key is random, unless the client has chosen one.
    pub fn new(key: Option<[u8; 16]>) -> Self {
        Self { secret: random_token(24), key: key.unwrap_or_else(rand::random) }
    }

    pub fn has_key(&self, key: &[u8; 16]) -> bool {
        same_secret(&self.key, key)
    }

    pub fn of(subscription: &Subscription) -> Option<Self> {
        Self::deserialize(subscription.settings.secret_metadata.get(FORMAT.name)?).ok()
    }

    pub fn store(&self, settings: &mut Settings) {
        settings.secret_metadata.insert(FORMAT.name.into(), json!(self));
    }

    pub fn name(&self, id: SubscriptionId) -> String {
        format!("{}_{}", id.hex(), self.secret)
    }

    /// The id of the subscription that a channel name claims to belong to.
    pub fn subscription_id(name: &str) -> Option<SubscriptionId> {
        SubscriptionId::from_hex(name.split_once('_')?.0)
    }

    pub fn is_named(subscription: &Subscription, name: &str) -> bool {
        Self::of(subscription)
            .is_some_and(|own| same_secret(own.name(subscription.id).as_bytes(), name.as_bytes()))
    }

    pub fn encryption_key(&self) -> String {
        BASE64_STANDARD.encode(self.key)
    }

    /// The envelope, encrypted, as a JSON string.
    pub fn encrypt(&self, envelope: &str) -> String {
        format!("\"{}\"", ecb::seal(&self.key, envelope.as_bytes()))
    }
}
