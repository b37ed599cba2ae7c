//! A request for encryption, in each of its spellings. It is honoured or refused, and never dropped.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use belfry_broker::Transport;
use belfry_delivery::format::ringcentral::Profile;
use serde_json::Value;

use super::error::{Failure, Result};

/// The objects that may ask for encryption, each with the full names of `encryption`,
/// `encryptionAlgorithm` and `encryptionKey` in it. RingCentral's guide says `deliveryType`.
const SPELLINGS: [(&str, [&str; 3]); 2] = [
    (
        "deliveryMode",
        ["deliveryMode.encryption", "deliveryMode.encryptionAlgorithm", "deliveryMode.encryptionKey"],
    ),
    (
        "deliveryType",
        ["deliveryType.encryption", "deliveryType.encryptionAlgorithm", "deliveryType.encryptionKey"],
    ),
];

#[derive(Default)]
pub(super) struct Encryption {
    /// None if the request does not say.
    pub wanted: Option<bool>,
    /// The client's own key, and the parameter that held it.
    pub key: Option<([u8; 16], &'static str)>,
}

impl Encryption {
    /// Reads the body of a create, a change or a renewal. Any one member that asks is enough.
    pub fn parse(body: &Value, transport: Transport) -> Result<Self> {
        let mut encryption = Self::default();
        for (object, [flag_name, algorithm_name, key_name]) in SPELLINGS {
            let members = &body[object];
            let key = key(&members["encryptionKey"], key_name)?;
            let asking = [
                (flag_name, flag(&members["encryption"], flag_name)?),
                (algorithm_name, names_cipher(&members["encryptionAlgorithm"], algorithm_name)?),
                (key_name, key.map(|_| true)),
            ];
            encryption.wanted = asking.iter().map(|(_, asks)| *asks).fold(encryption.wanted, Ord::max);
            let Some((name, _)) = asking.into_iter().find(|(_, asks)| *asks == Some(true)) else { continue };
            if transport != Transport::Pull {
                return Err(Failure::parameter(name).because("Only PubNub notifications can be encrypted."));
            }
            encryption.key = encryption.key.or(key.map(|key| (key, key_name)));
        }
        Ok(encryption)
    }

    /// Call it once the profile has its filters: presence events never go through PubNub unencrypted.
    pub fn apply(&self, profile: &mut Profile) {
        let is_presence = |filter: &String| filter.split(['/', '?']).any(|segment| segment == "presence");
        profile.encrypted =
            self.wanted.unwrap_or(profile.encrypted) || profile.events.iter().any(is_presence);
    }
}

fn flag(value: &Value, name: &'static str) -> Result<Option<bool>> {
    let flag = match value {
        Value::Null => return Ok(None),
        Value::String(text) => text.to_ascii_lowercase().parse().ok(),
        other => other.as_bool(),
    };
    flag.map(Some).ok_or_else(|| Failure::parameter(name).because("It must be true or false."))
}

fn names_cipher(value: &Value, name: &'static str) -> Result<Option<bool>> {
    match value.as_str().map(str::to_ascii_lowercase).as_deref() {
        Some("aes") => Ok(Some(true)),
        Some("none") => Ok(Some(false)),
        Some("") => Ok(None),
        None if value.is_null() => Ok(None),
        _ => Err(Failure::parameter(name).because("It must be AES or None.")),
    }
}

fn key(value: &Value, name: &'static str) -> Result<Option<[u8; 16]>> {
    if value.is_null() || value == "" {
        return Ok(None);
    }
    let key = value.as_str().and_then(|text| BASE64_STANDARD.decode(text).ok()?.try_into().ok());
    key.map(Some).ok_or_else(|| Failure::parameter(name).because("It must be 16 bytes in base64."))
}
