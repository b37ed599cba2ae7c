//! What providers send back: delivery receipts, and people's STOP and START.

use tokio::sync::oneshot;

use crate::request::Report;

const STOP_WORDS: [&str; 8] = ["STOP", "STOPALL", "UNSUBSCRIBE", "CANCEL", "END", "QUIT", "REVOKE", "OPTOUT"];
const START_WORDS: [&str; 3] = ["START", "UNSTOP", "YES"];

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Inbound {
    Receipt(Receipt),
    Consent(Consent),
}

impl Inbound {
    pub(super) fn by(mut self, provider: &str) -> Self {
        if let Self::Receipt(receipt) = &mut self {
            receipt.report.provider = Some(provider.into());
        }
        self
    }
}

/// Something that came over a provider's link. If it is dropped without [`Arrival::stored`], the
/// provider is asked to bring it again.
pub struct Arrival {
    pub inbound: Inbound,
    stored: oneshot::Sender<()>,
}

impl Arrival {
    pub(super) fn new(inbound: Inbound) -> (Self, oneshot::Receiver<()>) {
        let (stored, outcome) = oneshot::channel();
        (Self { inbound, stored }, outcome)
    }

    pub fn stored(self) {
        if self.stored.send(()).is_err() {
            tracing::debug!("the link dropped before an incoming SMS was acknowledged");
        }
    }
}

/// The final delivery status of a message that a provider had accepted.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Receipt {
    /// The `reference` of the [`Sms`](super::Sms). SMPP cannot carry it, and names the message only
    /// by the provider's own id, in `report.reference`.
    pub reference: Option<String>,
    /// The recipient, where the provider names it in E.164.
    pub to: Option<String>,
    /// Delivered, rejected (not delivered), or gone (the number takes no SMS).
    pub report: Report,
}

/// A person's STOP or START.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Consent {
    /// In E.164.
    pub number: String,
    pub given: bool,
    /// The provider's id of the incoming message, by which a replay is recognised.
    pub id: Option<String>,
}

/// An HTTP request that claims to come from a provider.
pub struct Callback<'a> {
    /// As received, without the `?`.
    pub query: &'a str,
    /// `X-Twilio-Signature`.
    pub signature: Option<&'a str>,
    pub body: &'a [u8],
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CallbackError {
    #[error("no SMS provider of this name takes callbacks")]
    UnknownProvider,
    #[error("the signature or token is missing or wrong")]
    Unauthentic,
}

/// Reads an incoming message. Only a keyword that is the whole message counts.
pub(super) fn consent(from: &str, text: &str, id: Option<&str>) -> Option<Inbound> {
    let letters = text.chars().filter(|c| c.is_alphanumeric());
    let word = letters.collect::<String>().to_ascii_uppercase();
    let given = START_WORDS.contains(&word.as_str());
    if !given && !STOP_WORDS.contains(&word.as_str()) {
        return None;
    }
    // An unencoded `+` in a query arrives as a space.
    let from = from.trim().trim_start_matches('+');
    let digits = from.strip_prefix("00").unwrap_or(from);
    if !(5..=15).contains(&digits.len())
        || digits.starts_with('0')
        || !digits.bytes().all(|b| b.is_ascii_digit())
    {
        tracing::warn!("a STOP or START is ignored, because its sender is not an international number");
        return None;
    }
    Some(Inbound::Consent(Consent { number: format!("+{digits}"), given, id: id.map(Into::into) }))
}

/// A provider's id in normal form, and then the ids that it may stand for: some SMS centres write
/// it in hex when they accept a message and in decimal in its receipt, or the other way round.
pub fn id_spellings(id: &str) -> Vec<String> {
    let plain = id.trim_start_matches('0').to_ascii_lowercase();
    let as_hex = plain.parse::<u64>().map(|number| format!("{number:x}"));
    let as_decimal = u64::from_str_radix(&plain, 16).map(|number| number.to_string());
    [plain].into_iter().chain(as_hex).chain(as_decimal).collect()
}

/// Decoded form or query fields.
pub(super) struct Fields(pub Vec<(String, String)>);

impl Fields {
    pub fn parse(encoded: &[u8]) -> Self {
        Self(url::form_urlencoded::parse(encoded).into_owned().collect())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|field| field.0 == name).map(|field| field.1.as_str())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_keyword_changes_consent() {
        let read = |from, text| match consent(from, text, None)? {
            Inbound::Consent(consent) => Some((consent.number, consent.given)),
            Inbound::Receipt(_) => None,
        };
        let number = || "+14155550100".to_owned();
        assert_eq!(read("+14155550100", " Stop.\n"), Some((number(), false)));
        assert_eq!(read("0014155550100", "opt-out"), Some((number(), false)));
        assert_eq!(read(" 14155550100", "start"), Some((number(), true)));
        assert_eq!(read("+14155550100", "don't stop"), None);
        assert_eq!(read("BANK", "STOP"), None);
    }
}
