//! The table of transports. Shared code reads a transport's row here, and never matches on its name.

use std::time::Duration;

use super::word::words;
use crate::model::Batching;

/// Each row gives a variant of [`Transport`], its stored name and its [`TransportSpec`].
macro_rules! transports {
    ($($variant:ident = $word:literal => $spec:expr,)+) => {
        words!(Transport, "transport" { $($variant = $word,)+ });

        impl Transport {
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            pub fn spec(self) -> &'static TransportSpec {
                match self {
                    $(Self::$variant => const { &$spec },)+
                }
            }
        }
    };
}

transports! {
    Webhook = "webhook" => TransportSpec {
        label: "Webhook",
        endpoint: Some(EndpointKind::Url),
        example: Some("https://example.org/hook"),
        confirmation: Confirmation::Challenge,
        request_limits: &[(200, Duration::from_mins(10))],
        fields: &[Field::Batch, Field::Headers, Field::SigningSecret, Field::SuccessStatuses],
        ..PLAIN
    },
    Email = "email" => TransportSpec {
        label: "Email",
        endpoint: Some(EndpointKind::Email),
        example: Some("ada@example.org"),
        request_limits: &[(20, Duration::from_hours(1)), (40, Duration::from_hours(48))],
        ..TO_PERSON
    },
    Sms = "sms" => TransportSpec {
        label: "SMS",
        endpoint: Some(EndpointKind::Phone),
        example: Some("+1 415 555 0100"),
        ..TO_PERSON
    },
    WebSocket = "websocket" => TransportSpec { label: "WebSocket", ..PLAIN },
    Pull = "pull" => TransportSpec { label: "Pull", ..PLAIN },
    // The storage is the operator's own, so nobody has to agree.
    Storage = "storage" => TransportSpec {
        label: "Storage",
        endpoint: Some(EndpointKind::Folder),
        example: Some("bucket/folder"),
        fields: &[Field::Batch],
        default_batch: Some(Batching::STORAGE),
        ..PLAIN
    },
    // A browser agrees by handing out its endpoint and keys.
    WebPush = "webpush" => TransportSpec {
        label: "Web Push",
        endpoint: Some(EndpointKind::Url),
        fields: &[Field::Keys],
        required: &[Field::Keys],
        encryption: Encryption::BuiltIn,
        when_gone: WhenGone::End,
        ..PLAIN
    },
}

const PLAIN: TransportSpec = TransportSpec {
    label: "",
    endpoint: None,
    example: None,
    confirmation: Confirmation::None,
    request_limits: &[],
    fields: &[],
    required: &[],
    default_batch: None,
    encryption: Encryption::Jwe,
    save_each_send: false,
    when_gone: WhenGone::Suspend,
};

const TO_PERSON: TransportSpec = TransportSpec {
    confirmation: Confirmation::Link,
    request_limits: &[(10, Duration::from_hours(1)), (20, Duration::from_hours(48))],
    encryption: Encryption::ReadingLink,
    save_each_send: true,
    ..PLAIN
};

/// All that shared code needs to know about a transport.
#[derive(Debug)]
#[non_exhaustive]
pub struct TransportSpec {
    /// The name that people see.
    pub label: &'static str,
    /// `None` if a consumer comes to fetch its messages.
    pub endpoint: Option<EndpointKind>,
    /// An endpoint to show in an empty form.
    pub example: Option<&'static str>,
    pub confirmation: Confirmation,
    /// How many confirmation requests one endpoint may get per window, over all topics and projects.
    pub(crate) request_limits: &'static [(u64, Duration)],
    /// The settings that apply, beside those of every pushed or every fetched transport.
    pub fields: &'static [Field],
    /// Those of `fields` that a subscription must have.
    pub required: &'static [Field],
    /// For a transport that always sends batches.
    pub default_batch: Option<Batching>,
    pub encryption: Encryption,
    /// A duplicate annoys or costs money, so each send is recorded and saved at once.
    pub save_each_send: bool,
    pub when_gone: WhenGone,
}

impl TransportSpec {
    pub fn has(&self, field: Field) -> bool {
        self.fields.contains(&field)
    }

    pub fn requires(&self, field: Field) -> bool {
        self.required.contains(&field)
    }
}

/// What an endpoint is, which decides how it is parsed and compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum EndpointKind {
    Url,
    Email,
    Phone,
    /// A path in the operator's storage.
    Folder,
}

/// How an endpoint agrees to get messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Confirmation {
    /// It is not asked.
    None,
    /// A program answers a challenge, or calls the link that comes with it.
    Challenge,
    /// A person opens a link.
    Link,
}

/// A subscription setting that only some transports have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Field {
    Batch,
    Headers,
    /// A browser's keys.
    Keys,
    SigningSecret,
    SuccessStatuses,
}

/// How a message that must stay secret reaches its subscriber.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Encryption {
    /// As a JWE, which the subscriber's program decrypts.
    Jwe,
    /// As a link to a page that decrypts it in the reader's browser.
    ReadingLink,
    /// The protocol encrypts all the way to the subscriber, so a sensitive topic needs no JWE.
    BuiltIn,
}

/// What becomes of a subscription whose endpoint no longer exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WhenGone {
    /// It keeps its position, because the endpoint may come back.
    Suspend,
    /// The endpoint never comes back, so nothing is kept for it.
    End,
}

impl Transport {
    /// Whether Belfry sends to an endpoint, rather than a consumer coming to fetch.
    pub fn is_push(self) -> bool {
        self.spec().endpoint.is_some()
    }

    /// Whether the endpoint is asked to agree first.
    pub fn needs_confirmation(self) -> bool {
        self.spec().confirmation != Confirmation::None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_row_is_complete() {
        for transport in Transport::ALL {
            let spec = transport.spec();
            assert!(!spec.label.is_empty(), "{transport} has no label");
            assert!(spec.required.iter().all(|field| spec.has(*field)), "{transport}");
            assert!(spec.default_batch.is_none() || spec.has(Field::Batch), "{transport}");
            assert_eq!(transport.needs_confirmation(), !spec.request_limits.is_empty(), "{transport}");
        }
    }
}
