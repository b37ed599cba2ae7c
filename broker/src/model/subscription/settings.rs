//! The settings of a subscription, and their limits.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::model::access::check_rate;
use crate::model::{
    DAY, Error, Field, Filter, HOUR, MINUTE, Metadata, PushKeys, Result, Transport, check_length,
    check_positive,
};

const DEFAULT_RETRY_DELAYS: [Duration; 10] = [
    Duration::from_secs(5),
    Duration::from_secs(30),
    Duration::from_mins(2),
    Duration::from_mins(10),
    Duration::from_mins(30),
    Duration::from_hours(2),
    Duration::from_hours(5),
    Duration::from_hours(10),
    Duration::from_hours(24),
    Duration::from_hours(36),
];
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(15);
const DEFAULT_ACK_DEADLINE: Duration = Duration::from_secs(30);
/// Headers that frame a request, or that belong to Belfry's signature.
const RESERVED_HEADERS: [&str; 15] = [
    "connection",
    "content-encoding",
    "content-length",
    "content-type",
    "expect",
    "host",
    "keep-alive",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "webhook-challenge",
    "webhook-id",
    "webhook-signature",
    "webhook-timestamp",
];

/// Several messages per send.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Batching {
    pub size: usize,
    /// How long the oldest message may wait for the batch to fill.
    pub wait: Duration,
}

impl Batching {
    /// Storage always has batches, since one file per message would be impractical.
    pub const STORAGE: Self = Self { size: 1000, wait: Duration::from_secs(10) };
}

/// Repeated reminders that a subscription is about to expire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reminders {
    /// How long before the expiry the first one is sent.
    pub threshold: Duration,
    pub interval: Duration,
}

/// Where a setting is None, the method of the same name gives its default.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Settings {
    #[serde(skip_serializing_if = "Filter::is_empty")]
    pub filter: Filter,
    pub encrypted: bool,
    pub ordered: bool,
    /// The subscription's expiry: how long it lives after each renewal.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lease: Option<Duration>,
    /// Replaces the default, a single reminder when a tenth of the subscription's lifetime is left.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reminders: Option<Reminders>,
    /// It expires no sooner than this after it was last consumed. Cannot be combined with `lease`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idle_expiry: Option<Duration>,
    /// Takes effect where it is shorter than the topic's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retention: Option<Duration>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry_delays: Option<Vec<Duration>>,
    /// The last of the delays repeats, so a message is tried until retention removes it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub retry_forever: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout: Option<Duration>,
    /// Sends per second.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate_limit: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub batching: Option<Batching>,
    /// The HTTP statuses that count as delivered, in place of any 2xx.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub success_statuses: Option<Vec<u16>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ack_deadline: Option<Duration>,
    /// How many times a message is leased before it becomes a dead letter.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_attempts: Option<u32>,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub description: String,
    #[serde(skip_serializing_if = "Metadata::is_empty")]
    pub metadata: Metadata,
    /// Extra webhook headers. Stored with the secrets.
    #[serde(skip)]
    pub headers: BTreeMap<String, String>,
    /// Like `metadata`, but stored with the secrets.
    #[serde(skip)]
    pub secret_metadata: Metadata,
    /// A browser's keys for Web Push. Stored with the secrets.
    #[serde(skip)]
    pub push_keys: Option<Box<PushKeys>>,
}

impl Settings {
    pub fn retry_delays(&self) -> &[Duration] {
        self.retry_delays.as_deref().unwrap_or(&DEFAULT_RETRY_DELAYS)
    }

    pub fn timeout(&self) -> Duration {
        self.timeout.unwrap_or(DEFAULT_TIMEOUT)
    }

    pub fn ack_deadline(&self) -> Duration {
        self.ack_deadline.unwrap_or(DEFAULT_ACK_DEADLINE)
    }

    /// Refuses settings that a subscription cannot be created with.
    pub fn check(&self, transport: Transport) -> Result<()> {
        self.check_fits(transport)?;
        self.filter.check()?;
        check_rate(self.rate_limit)?;
        check_length("A description", &self.description, 4096)?;
        check_positive("expires_in", self.lease)?;
        check_positive("idle_expiry", self.idle_expiry)?;
        check_positive("retention", self.retention)?;
        check_positive("timeout", self.timeout)?;
        let delays = self.retry_delays();
        let batching = self.batching.unwrap_or(Batching { size: 1, wait: Duration::ZERO });
        for (broken, rule) in [
            (
                self.lease.is_some() && self.idle_expiry.is_some(),
                "A subscription that expires when idle cannot have `expires_in`.",
            ),
            (
                delays.len() > 100 || delays.iter().any(|d| *d > 30 * DAY),
                "`retry_delays` may list 100 waits, each of at most 30 days.",
            ),
            (
                self.reminders.is_some_and(|reminders| reminders.interval < Duration::from_secs(1)),
                "Reminders must be at least a second apart.",
            ),
            (self.timeout() > 10 * MINUTE, "`timeout` may be at most 600 seconds."),
            (self.ack_deadline() > 7 * DAY, "`ack_deadline` may be at most 7 days."),
            (self.max_attempts == Some(0), "`max_attempts` must be at least 1."),
            (
                !(1..=10_000).contains(&batching.size) || batching.wait > HOUR,
                "A batch holds 1 to 10,000 messages, and waits at most an hour.",
            ),
            (
                transport.spec().requires(Field::Keys) && self.push_keys.is_none(),
                "A webpush subscription needs the browser's `keys`: `p256dh` and `auth`.",
            ),
            (self.headers.len() > 20, "A subscription may have at most 20 headers."),
        ] {
            if broken {
                return Err(Error::invalid(rule));
            }
        }
        self.headers.iter().try_for_each(|(name, value)| check_header(name, value))
    }

    /// Refuses a setting that would have no effect on this transport.
    fn check_fits(&self, transport: Transport) -> Result<()> {
        let (push, spec) = (transport.is_push(), transport.spec());
        for (name, set, applies) in [
            ("retry_delays", self.retry_delays.is_some(), push),
            ("timeout", self.timeout.is_some(), push),
            ("rate_limit", self.rate_limit.is_some(), push),
            ("batch", self.batching.is_some(), spec.has(Field::Batch)),
            ("headers", !self.headers.is_empty(), spec.has(Field::Headers)),
            ("keys", self.push_keys.is_some(), spec.has(Field::Keys)),
            ("success_statuses", self.success_statuses.is_some(), spec.has(Field::SuccessStatuses)),
            ("ack_deadline", self.ack_deadline.is_some(), !push),
            ("max_attempts", self.max_attempts.is_some(), !push),
            ("idle_expiry", self.idle_expiry.is_some(), !push),
        ] {
            if set && !applies {
                return Err(Error::invalid(format!(
                    "`{name}` does not apply to a {transport} subscription."
                )));
            }
        }
        Ok(())
    }
}

fn check_header(name: &str, value: &str) -> Result<()> {
    let token = |b: u8| b.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&b);
    if !(1..=128).contains(&name.len()) || !name.bytes().all(token) {
        return Err(Error::invalid("A header's name must be 1 to 128 letters, digits or hyphens."));
    }
    if RESERVED_HEADERS.iter().any(|reserved| name.eq_ignore_ascii_case(reserved)) {
        return Err(Error::invalid(format!("The header `{name}` is set by Belfry.")));
    }
    if value.len() > 4096 || !value.bytes().all(|b| matches!(b, b' '..=b'~' | b'\t')) {
        return Err(Error::invalid(format!(
            "The header `{name}` must be printable ASCII, of at most 4,096 bytes."
        )));
    }
    Ok(())
}
