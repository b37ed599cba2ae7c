//! A subscription's secrets, which are sealed at rest.

use std::str::FromStr;
use std::time::Duration;

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD};
use serde::{Deserialize, Serialize};

use crate::model::{Error, Result, Timestamp, random_token};

const TOKEN_LENGTH: usize = 32;

/// A Standard Webhooks secret.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SigningSecret(#[serde(with = "hex::serde")] Vec<u8>);

impl SigningSecret {
    fn random() -> Self {
        Self(rand::random::<[u8; 32]>().into())
    }

    pub fn key(&self) -> &[u8] {
        &self.0
    }

    /// `whsec_` and base64.
    pub fn reveal(&self) -> String {
        format!("whsec_{}", BASE64_STANDARD.encode(&self.0))
    }
}

impl FromStr for SigningSecret {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        text.strip_prefix("whsec_")
            .and_then(|encoded| BASE64_STANDARD_NO_PAD.decode(encoded.trim_end_matches('=')).ok())
            .filter(|key| (24..=64).contains(&key.len()))
            .map(Self)
            .ok_or_else(|| Error::invalid("A signing secret is `whsec_` and the base64 of 24 to 64 bytes."))
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Secrets {
    pub signing: SigningSecret,
    /// The secret from before the last rotation, and until when it is still used to sign.
    previous_signing: Option<Box<(SigningSecret, Timestamp)>>,
    #[serde(with = "hex::serde")]
    pub encryption_key: [u8; 32],
    pub(crate) token: String,
    /// Authenticates links, receipts and handles. It is never shown and never rotated.
    #[serde(with = "hex::serde")]
    pub(super) proof_key: [u8; 32],
}

impl Secrets {
    pub(crate) fn random() -> Self {
        Self {
            signing: SigningSecret::random(),
            previous_signing: None,
            encryption_key: rand::random(),
            token: random_token(TOKEN_LENGTH),
            proof_key: rand::random(),
        }
    }

    /// The keys that sign at this time, the newest first.
    pub fn signing_keys(&self, now: Timestamp) -> Vec<&[u8]> {
        let previous = self.previous_signing.as_deref().filter(|(_, until)| now < *until);
        [self.signing.key()].into_iter().chain(previous.map(|(secret, _)| secret.key())).collect()
    }

    pub(crate) fn rotate(&mut self, overlap: Duration, now: Timestamp) {
        let previous_signing = Some(Box::new((self.signing.clone(), now + overlap)));
        *self = Self { previous_signing, proof_key: self.proof_key, ..Self::random() };
    }
}
