//! Signed tokens: links, receipts and handles.
//!
//! Each is URL-safe base64 of its fields and a MAC under its subscription's own key. So none is
//! stored, and none means anything on another subscription or a re-created one.

use aws_lc_rs::hmac;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;

use crate::model::{
    Code, Error, Message, MessageId, Result, State, Subscription, SubscriptionId, Timestamp, same_secret,
};

/// Short, because a link has to fit an SMS.
const MAC_BYTES: usize = 12;
/// A link's subscription, kind, epoch and value. A reading link has its message's stamp after them.
const LINK_BYTES: usize = 25;
const STAMP_BYTES: usize = 4;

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
    /// The token of a link, which is valid for the present endpoint only. For a message, use
    /// [`Self::reading_link`].
    pub fn link(&self, link: Link) -> String {
        self.sign("link", &self.link_fields(link, self.lifecycle.link_epoch))
    }

    /// The token of a link that reads this message, and no other that gets its position after a restore.
    pub fn reading_link(&self, message: &Message) -> String {
        let fields = self.link_fields(Link::Read { position: message.position }, self.lifecycle.link_epoch);
        self.sign("link", &[&fields[..], &stamp(message)].concat())
    }

    /// Whether a genuine reading link was made for this message. None if it names only a position.
    pub(crate) fn link_names(&self, token: &str, message: &Message) -> Option<bool> {
        let fields: [u8; LINK_BYTES + STAMP_BYTES] = self.verify("link", token)?;
        Some(fields.ends_with(&stamp(message)))
    }

    /// The token of the unsubscribe link that the present endpoint was last sent, if it can have one.
    pub(crate) fn sent_unsubscribe_link(&self) -> Option<String> {
        Some(self.sign("link", &self.link_fields(Link::Unsubscribe, self.lifecycle.unsubscribe_epoch()?)))
    }

    /// Whether this is a genuine unsubscribe link, and is known to belong to the present endpoint.
    pub(crate) fn is_left_by(&self, token: &str) -> bool {
        self.sent_unsubscribe_link().is_some_and(|sent| same_secret(sent.as_bytes(), token.as_bytes()))
            || matches!(self.parse_link(token), Ok((Link::Unsubscribe, true)))
    }

    fn link_fields(&self, link: Link, epoch: u16) -> Vec<u8> {
        let (kind, value) = match link {
            Link::Confirm { until } => (b'c', until.unix_seconds() as u64),
            Link::Renew => (b'n', 0),
            Link::Unsubscribe => (b'u', 0),
            Link::Read { position } => (b'r', position),
        };
        [&self.id.0.to_be_bytes()[..], &[kind], &epoch.to_be_bytes(), &value.to_be_bytes()[2..]].concat()
    }

    /// A genuine link of this subscription, and whether it still belongs to the present endpoint.
    pub(crate) fn parse_link(&self, token: &str) -> Result<(Link, bool)> {
        let stamped = || self.verify::<{ LINK_BYTES + STAMP_BYTES }>("link", token)?.first_chunk().copied();
        let fields: [u8; LINK_BYTES] =
            self.verify("link", token).or_else(stamped).ok_or_else(link_not_found)?;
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
            // Unsubscribing a second time is not an error.
            Link::Unsubscribe if state == State::Cancelled => false,
            Link::Confirm { until } => !current || until <= Timestamp::now(),
            Link::Read { .. } => !current || self.lifecycle.is_revoked(),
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

    /// A position, in a form that a consumer can hand back but not forge.
    pub fn spell_handle(&self, position: u64) -> String {
        self.sign("handle", &position.to_be_bytes())
    }

    /// None if the text is garbled, or is another subscription's.
    pub fn parse_handle(&self, text: &str) -> Option<u64> {
        self.verify("handle", text).map(u64::from_be_bytes)
    }

    /// As [`Self::spell_handle`], for one message. Its position may name another after a restore.
    pub fn spell_message_handle(&self, id: MessageId) -> String {
        self.sign("message handle", &id.0.to_be_bytes())
    }

    /// None if the text is garbled, or is another subscription's.
    pub fn parse_message_handle(&self, text: &str) -> Option<MessageId> {
        self.verify("message handle", text).map(|id| MessageId(u128::from_be_bytes(id)))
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

/// The low bits of the millisecond in which a message was published, as its id has them.
fn stamp(message: &Message) -> [u8; STAMP_BYTES] {
    ((message.id.published_at().micros() / 1000) as u32).to_be_bytes()
}

/// Whether this claims to be an unsubscribe link.
pub(crate) fn is_unsubscribe_link(token: &str) -> bool {
    let bytes = BASE64_URL_SAFE_NO_PAD.decode(token);
    bytes.is_ok_and(|bytes| bytes.len() == LINK_BYTES + MAC_BYTES && bytes[size_of::<u128>()] == b'u')
}

/// The subscription that this link claims to belong to. The link is not verified.
pub(crate) fn link_subject(token: &str) -> Result<SubscriptionId> {
    let bytes = BASE64_URL_SAFE_NO_PAD.decode(token).map_err(|_| link_not_found())?;
    bytes.first_chunk().map(|id| SubscriptionId(u128::from_be_bytes(*id))).ok_or_else(link_not_found)
}

pub(crate) fn link_not_found() -> Error {
    Code::LinkNotFound.because("This link is incomplete, or its subscription no longer exists.")
}
