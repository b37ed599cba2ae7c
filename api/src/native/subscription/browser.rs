//! A browser's `PushSubscription`, as its `toJSON()` gives it.

use belfry_broker::{PushKeys, Result};
use serde::Deserialize;
use utoipa::ToSchema;

/// An endpoint, or for Web Push the browser's whole subscription.
#[derive(Deserialize, ToSchema)]
#[serde(untagged, expecting = "expected a string, or a PushSubscription with `endpoint` and `keys`")]
#[schema(as = Endpoint)]
pub(super) enum EndpointField {
    Plain(String),
    Browser { endpoint: String, keys: BrowserKeys },
}

impl EndpointField {
    pub fn text(&self) -> &str {
        let (Self::Plain(endpoint) | Self::Browser { endpoint, .. }) = self;
        endpoint
    }

    pub fn keys(&self) -> Option<&BrowserKeys> {
        match self {
            Self::Plain(_) => None,
            Self::Browser { keys, .. } => Some(keys),
        }
    }
}

/// The keys of a `PushSubscription`, in base64url.
#[derive(Deserialize, ToSchema)]
#[schema(as = PushKeys)]
pub(super) struct BrowserKeys {
    p256dh: String,
    auth: String,
}

impl BrowserKeys {
    pub fn parse(&self) -> Result<PushKeys> {
        PushKeys::parse(&self.p256dh, &self.auth)
    }
}
