//! The keys that a browser hands out with a Web Push endpoint.

use aws_lc_rs::agreement::{ECDH_P256, ParsedPublicKey, UnparsedPublicKey};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

use crate::model::{Error, Result};

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PushKeys {
    /// An uncompressed point, known to be on the curve.
    #[serde(with = "hex::serde")]
    pub p256dh: Vec<u8>,
    #[serde(with = "hex::serde")]
    pub auth: Vec<u8>,
}

impl PushKeys {
    /// Takes base64url as browsers give it, and plain base64 as `btoa` does.
    pub fn parse(p256dh: &str, auth: &str) -> Result<Self> {
        let decode = |text: &str, length| {
            let text = text.trim_end_matches('=').replace('+', "-").replace('/', "_");
            BASE64_URL_SAFE_NO_PAD.decode(text).ok().filter(|bytes| bytes.len() == length)
        };
        let on_curve = |point: &Vec<u8>| {
            point[0] == 4 && ParsedPublicKey::try_from(UnparsedPublicKey::new(&ECDH_P256, point)).is_ok()
        };
        Ok(Self {
            p256dh: decode(p256dh, 65).filter(on_curve).ok_or_else(|| {
                Error::invalid("`keys.p256dh` must be a P-256 point of 65 bytes, in base64url.")
            })?,
            auth: decode(auth, 16)
                .ok_or_else(|| Error::invalid("`keys.auth` must be 16 bytes, in base64url."))?,
        })
    }
}
