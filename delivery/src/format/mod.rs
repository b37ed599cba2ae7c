//! What each kind of subscriber is sent. A format turns messages into a parcel, without I/O.

mod browser;
pub mod dsps;
pub mod envelope;
mod file;
pub mod kakao;
mod native;
mod person;
pub mod ringcentral;
pub mod smn;

use std::sync::Arc;

use belfry_broker::{Format, Message, Notice, Subscription};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::{CONTENT_TYPE, USER_AGENT};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use url::Url;

use self::envelope::Envelopes;
use crate::Outbound;
use crate::transport::{Email, HttpRequest, Object, Push, Report, Sms};

pub const NATIVE: Format = Format { name: "belfry", carries_jwe: true };

/// Whether an endpoint of this format can be sent a confirmation request.
pub fn can_ask(format: &str) -> bool {
    [NATIVE.name, smn::FORMAT.name].contains(&format)
}

/// The formats that are pushed. Those that are only fetched need no entry.
fn formatter_of(format: &str) -> Option<&'static dyn Formatter> {
    let formatters: &[(Format, &'static dyn Formatter)] = &[
        // One line a format.
        (NATIVE, &native::Native),
        (kakao::KAKAO, &kakao::Kakao),
        (ringcentral::FORMAT, &ringcentral::RingCentral),
        (smn::FORMAT, &smn::Smn),
        (dsps::WEBHOOK, &dsps::Webhook),
    ];
    formatters.iter().find(|(known, _)| known.name == format).map(|(_, formatter)| *formatter)
}

/// What a transport takes for one attempt.
pub(crate) enum Request {
    Http(HttpRequest),
    Email(Email),
    Sms(Sms),
    Push(Box<Push>),
    Object(Object),
}

/// Why a format cannot carry a message, which then becomes a dead letter.
#[derive(Clone, Debug)]
pub(crate) struct RenderError {
    pub cause: &'static str,
    pub detail: String,
}

impl RenderError {
    pub fn because(detail: impl Into<String>) -> Self {
        Self { cause: "unsupported", detail: detail.into() }
    }
}

/// One of Belfry's own messages, ready to go.
pub(crate) struct NoticeRequest {
    pub request: Request,
    /// Sent with a confirmation request: the right response to it confirms.
    pub challenge: Option<String>,
}

impl From<Request> for NoticeRequest {
    fn from(request: Request) -> Self {
        Self { request, challenge: None }
    }
}

pub(crate) trait Formatter: Sync {
    /// What must be fetched before anything can be rendered, such as a key. Mostly nothing.
    fn prepare<'a>(&self, _to: &'a Recipient) -> Option<BoxFuture<'a, belfry_broker::Result<()>>> {
        None
    }

    /// `messages` is one, unless the subscription asks for batches. If a batch is unfit, its
    /// messages are tried singly to find those that are.
    fn messages(&self, to: &Recipient, messages: &[Arc<Message>]) -> Result<Request, RenderError>;

    /// None if this format has no such message.
    fn notice(&self, to: &Recipient, notice: &Notice) -> Option<NoticeRequest>;

    /// Applies the format's own rules on which of a webhook's replies are final.
    fn classify(&self, _report: &mut Report) {}

    /// Whether a webhook that has taken a confirmation request, but not confirmed, is soon asked again.
    fn repeats_confirmation(&self) -> bool {
        true
    }
}

/// A subscription, with all that can be prepared once for every send to it.
pub(crate) struct Recipient {
    pub outbound: Arc<Outbound>,
    pub subscription: Arc<Subscription>,
    pub envelopes: Envelopes,
    /// None for a format that a newer version wrote.
    pub formatter: Option<&'static dyn Formatter>,
    pub url: Option<Url>,
    headers: HeaderMap,
}

impl Recipient {
    pub fn new(outbound: Arc<Outbound>, subscription: Arc<Subscription>) -> Self {
        let mut headers = HeaderMap::new();
        headers.insert(USER_AGENT, HeaderValue::from_static(concat!("Belfry/", env!("CARGO_PKG_VERSION"))));
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        // The broker has checked these.
        for (name, value) in &subscription.settings.headers {
            if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::try_from(value)) {
                headers.insert(name, value);
            }
        }
        Self {
            envelopes: Envelopes::of(&subscription),
            formatter: formatter_of(&subscription.format),
            url: subscription.endpoint.as_ref().and_then(|endpoint| Url::parse(endpoint.as_str()).ok()),
            outbound,
            subscription,
            headers,
        }
    }

    /// Must succeed before the format renders anything.
    pub async fn prepare(&self) -> belfry_broker::Result<()> {
        match self.formatter.and_then(|formatter| formatter.prepare(self)) {
            Some(preparation) => preparation.await,
            None => Ok(()),
        }
    }

    pub fn endpoint(&self) -> &str {
        self.subscription.endpoint.as_ref().map_or("", |endpoint| endpoint.as_str())
    }

    /// A POST of JSON to the endpoint, with the subscription's own headers and time limit.
    pub fn post(&self, body: Bytes) -> Result<HttpRequest, RenderError> {
        let url = self.url.clone().ok_or_else(|| RenderError::because("The endpoint is not a URL."))?;
        let timeout = self.subscription.settings.timeout();
        Ok(HttpRequest { method: Method::POST, url, headers: self.headers.clone(), body, timeout })
    }
}
