//! Tokens that prove themselves: links, receipts and handles.
//!
//! Each is URL-safe base64 of its fields and a MAC under its subscription's own key. So none is
//! stored, and none means anything on another subscription or a re-created one.

use aws_lc_rs::hmac;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;

use crate::model::{Code, Error, Result, State, Subscription, SubscriptionId, Timestamp, same_secret};

/// Short, because a link has to fit an SMS.
const MAC_BYTES: usize = 12;

/// What a link in a notification lets its holder do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Confirm {
        until: Timestamp,
    },
    Renew,
    Unsubscribe,
    /// Fetch the encrypted message at this position.
    Read {
        position: u64,
    },
}

/// One lease of one message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receipt {
    pub position: u64,
    pub(crate) serial: u64,
}

impl Subscription {
    /// The token of a link, which holds for the present endpoint only.
    pub fn link(&self, link: Link) -> String {
        let (kind, value) = match link {
            Link::Confirm { until } => (b'c', until.unix_seconds() as u64),
            Link::Renew => (b'n', 0),
            Link::Unsubscribe => (b'u', 0),
            Link::Read { position } => (b'r', position),
        };
        let (id, epoch) = (self.id.0.to_be_bytes(), self.lifecycle.link_epoch.to_be_bytes());
        self.sign("link", &[&id[..], &[kind], &epoch, &value.to_be_bytes()[2..]].concat())
    }

    /// A genuine link of this subscription, and whether it is still of the present endpoint.
    pub(crate) fn parse_link(&self, token: &str) -> Result<(Link, bool)> {
        let fields: [u8; 25] = self.verify("link", token).ok_or_else(link_not_found)?;
        let [.., kind, epoch_high, epoch_low, a, b, c, d, e, f] = fields;
        let value = u64::from_be_bytes([0, 0, a, b, c, d, e, f]);
        let link = match kind {
            b'c' => Link::Confirm { until: Timestamp::EPOCH + std::time::Duration::from_secs(value) },
            b'n' => Link::Renew,
            b'u' => Link::Unsubscribe,
            b'r' => Link::Read { position: value },
            _ => return Err(link_not_found()),
        };
        Ok((link, u16::from_be_bytes([epoch_high, epoch_low]) == self.lifecycle.link_epoch))
    }

    /// What a link is for, if it may be used now.
    pub(crate) fn check_link(&self, token: &str) -> Result<Link> {
        let (link, current) = self.parse_link(token)?;
        let state = self.state();
        let void = match link {
            // Whoever leaves twice has still left.
            Link::Unsubscribe if state == State::Cancelled => false,
            Link::Confirm { until } => !current || until <= Timestamp::now(),
            _ => !current,
        };
        if void {
            return Err(Code::LinkExpired.because("This link is no longer valid."));
        }
        if matches!(link, Link::Confirm { .. } | Link::Renew) {
            self.lifecycle.require_unexpired(Timestamp::now())?;
        }
        Ok(link)
    }

    pub fn spell_receipt(&self, receipt: Receipt) -> String {
        self.sign("receipt", &[receipt.position.to_be_bytes(), receipt.serial.to_be_bytes()].concat())
    }

    /// None if the text is garbled, or is another subscription's.
    pub fn parse_receipt(&self, text: &str) -> Option<Receipt> {
        let both = u128::from_be_bytes(self.verify("receipt", text)?);
        Some(Receipt { position: (both >> 64) as u64, serial: both as u64 })
    }

    /// A position, in a form that a consumer can hand back but not make up.
    pub fn spell_handle(&self, position: u64) -> String {
        self.sign("handle", &position.to_be_bytes())
    }

    /// None if the text is garbled, or is another subscription's.
    pub fn parse_handle(&self, text: &str) -> Option<u64> {
        self.verify("handle", text).map(u64::from_be_bytes)
    }

    fn sign(&self, purpose: &str, fields: &[u8]) -> String {
        BASE64_URL_SAFE_NO_PAD.encode([fields, &self.mac(purpose, fields).as_ref()[..MAC_BYTES]].concat())
    }

    fn verify<const N: usize>(&self, purpose: &str, text: &str) -> Option<[u8; N]> {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(text).ok()?;
        let (fields, mac) = bytes.split_first_chunk::<N>()?;
        same_secret(mac, &self.mac(purpose, fields).as_ref()[..MAC_BYTES]).then_some(*fields)
    }

    fn mac(&self, purpose: &str, fields: &[u8]) -> hmac::Tag {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &self.secrets.proof_key);
        hmac::sign(&key, &[purpose.as_bytes(), b"\0", fields].concat())
    }
}

/// Whose link this claims to be.
pub(crate) fn link_subject(token: &str) -> Result<SubscriptionId> {
    let bytes = BASE64_URL_SAFE_NO_PAD.decode(token).map_err(|_| link_not_found())?;
    bytes.first_chunk().map(|id| SubscriptionId(u128::from_be_bytes(*id))).ok_or_else(link_not_found)
}

pub(crate) fn link_not_found() -> Error {
    Code::LinkNotFound.because("This link is incomplete, or its subscription no longer exists.")
}
