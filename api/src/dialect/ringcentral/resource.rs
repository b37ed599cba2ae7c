//! A subscription as RingCentral shows it, and the delivery modes.

use std::time::Duration;

use belfry_broker::{Endpoint, State, Subscription, Timestamp, Transport};
use belfry_delivery::format::ringcentral::{Profile, uuid};
use serde_json::{Value, json};

use super::error::{Failure, Result};
use super::pubnub::{Channel, SUBSCRIBER_KEY};
use crate::http::App;

pub(super) const BASE_PATH: &str = "/restapi/v1.0/subscription";
pub(super) const SOCKET_LIFETIME: Duration = Duration::from_hours(24);
const PUBNUB_LIFETIME: Duration = Duration::from_mins(15);
const WEBHOOK_LIFETIME: Duration = Duration::from_hours(7 * 24);
const MAX_WEBHOOK_LIFETIME: Duration = Duration::from_hours(3650 * 24);

/// The `deliveryMode` of a request for a new subscription.
pub(super) enum DeliveryMode<'a> {
    WebHook { address: &'a str, verification_token: Option<&'a str> },
    WebSocket,
    PubNub,
}

impl<'a> DeliveryMode<'a> {
    pub fn parse(mode: &'a Value) -> Result<Self> {
        if !mode.is_object() {
            return Err(Failure::parameter("deliveryMode"));
        }
        match mode["transportType"].as_str() {
            Some("WebHook") => {
                let verification_token = verification_token(mode)?;
                let address =
                    mode["address"].as_str().ok_or_else(|| Failure::parameter("deliveryMode.address"))?;
                Ok(Self::WebHook { address, verification_token })
            }
            Some("WebSocket") => Ok(Self::WebSocket),
            Some("PubNub") => Ok(Self::PubNub),
            _ => Err(Failure::parameter("deliveryMode.transportType")),
        }
    }

    pub fn transport(&self) -> Transport {
        match self {
            Self::WebHook { .. } => Transport::Webhook,
            Self::WebSocket => Transport::WebSocket,
            Self::PubNub => Transport::Pull,
        }
    }
}

pub(super) fn verification_token(mode: &Value) -> Result<Option<&str>> {
    let printable = |text: &str| text.len() <= 4096 && text.bytes().all(|b| matches!(b, b' '..=b'~'));
    match &mode["verificationToken"] {
        Value::Null => Ok(None),
        Value::String(token) if printable(token) => Ok(Some(token)),
        _ => Err(Failure::parameter("deliveryMode.verificationToken")),
    }
}

/// Refuses a `deliveryMode` that names another transport, URL or channel than the subscription has.
/// Clients may send back the one that they were shown.
pub(super) fn check_same_destination(mode: &Value, subscription: &Subscription) -> Result<()> {
    if !(mode.is_object() || mode.is_null()) {
        return Err(Failure::parameter("deliveryMode"));
    }
    let shown = delivery_mode(subscription, false);
    let differs = |name: &str| !mode[name].is_null() && mode[name] != "" && mode[name] != shown[name];
    let url = mode["address"].as_str().and_then(|address| Endpoint::parse(Transport::Webhook, address).ok());
    // RingCentral ignores the address in a change, so released clients may send a placeholder for a URL.
    let moves = match subscription.transport {
        Transport::Pull => differs("address"),
        _ => url.is_some() && url != subscription.endpoint,
    };
    let changed = if differs("transportType") {
        "deliveryMode.transportType"
    } else if moves {
        "deliveryMode.address"
    } else {
        return Ok(());
    };
    Err(Failure::parameter(changed).because("It cannot change. Create a new subscription."))
}

/// The subscription's lifetime, from the request's `expiresIn`. Without that, it is the transport's default.
pub(super) fn lifetime(transport: Transport, expires_in: &Value) -> Result<Duration> {
    let (default, longest) = match transport {
        Transport::WebSocket => return Ok(SOCKET_LIFETIME),
        Transport::Pull => (PUBNUB_LIFETIME, PUBNUB_LIFETIME),
        _ => (WEBHOOK_LIFETIME, MAX_WEBHOOK_LIFETIME),
    };
    let asked = match expires_in {
        Value::Null => return Ok(default),
        Value::String(text) => text.parse().ok(),
        other => other.as_f64(),
    };
    let asked = asked.filter(|asked| *asked >= 1.0 && asked.fract() == 0.0);
    Ok(Duration::from_secs(asked.ok_or_else(|| Failure::parameter("expiresIn"))? as u64).min(longest))
}

pub(super) fn collection_uri(app: &App) -> String {
    format!("{}{BASE_PATH}", app.outbound.links.base())
}

pub(super) fn resource(app: &App, subscription: &Subscription) -> Value {
    let (id, profile) = (uuid(subscription.id.0), Profile::of(&subscription.settings));
    let expires_at = subscription.expires_at().unwrap_or(subscription.updated_at + MAX_WEBHOOK_LIFETIME);
    let mut resource = json!({
        "uri": format!("{}/{id}", collection_uri(app)),
        "id": id,
        "creationTime": subscription.created_at.to_string(),
        "status": match subscription.state() {
            State::Active => "Active",
            State::Suspended => "Blacklisted",
            _ => "Suspended",
        },
        "eventFilters": profile.filters,
        "expirationTime": expires_at.to_string(),
        "expiresIn": expires_at.since(Timestamp::now()).as_secs(),
        "deliveryMode": delivery_mode(subscription, profile.encrypted),
    });
    if let Some((at, reason)) = subscription.suspended_at().zip(subscription.state_reason()) {
        resource["blacklistedData"] = json!({"blacklistedAt": at.to_string(), "reason": reason});
    }
    resource
}

fn delivery_mode(subscription: &Subscription, encrypted: bool) -> Value {
    if let Some(endpoint) = &subscription.endpoint {
        return json!({"transportType": "WebHook", "encryption": false, "address": endpoint.as_str()});
    }
    let Some(channel) = Channel::of(subscription) else {
        return json!({"transportType": "WebSocket", "encryption": false});
    };
    let mut mode = json!({
        "transportType": "PubNub",
        "encryption": encrypted,
        "address": channel.name(subscription.id),
        "subscriberKey": SUBSCRIBER_KEY,
    });
    if encrypted {
        mode["encryptionAlgorithm"] = "AES".into();
        mode["encryptionKey"] = channel.encryption_key().into();
    }
    mode
}
