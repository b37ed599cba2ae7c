//! The parts of rendering that transports and formats share. Nothing here does I/O.

pub mod envelope;
pub(crate) mod file;
pub(crate) mod text;

use std::sync::Arc;

use belfry_broker::{Message, Subscription};
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use url::Url;

use self::envelope::Envelopes;
use crate::context::Context;
use crate::request::{PreparedRequest, RenderError, Target};

const JSON: HeaderValue = HeaderValue::from_static("application/json");
/// Room for the headers that a format and the client add, so that the map need not grow.
const USUAL_HEADERS: usize = 12;

/// A subscription, with all that can be prepared once for every send to it.
pub(crate) struct Recipient {
    pub context: Arc<Context>,
    pub subscription: Arc<Subscription>,
    pub envelopes: Envelopes,
    pub url: Option<Url>,
    target: Option<Arc<Target>>,
    /// The subscription's own.
    headers: Vec<(HeaderName, HeaderValue)>,
}

impl Recipient {
    pub fn new(context: Arc<Context>, subscription: Arc<Subscription>) -> Self {
        // The broker has checked these.
        let headers = (subscription.settings.headers.iter())
            .filter_map(|(name, value)| {
                HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok())
            })
            .collect();
        let url = subscription.endpoint.as_ref().and_then(|endpoint| Url::parse(endpoint.as_str()).ok());
        let (envelopes, target) = (Envelopes::of(&subscription), url.as_ref().and_then(Target::of));
        Self { context, subscription, envelopes, url, target, headers }
    }

    pub fn endpoint(&self) -> &str {
        self.subscription.endpoint.as_ref().map_or("", |endpoint| endpoint.as_str())
    }

    /// A POST of JSON to the endpoint, with the subscription's own headers and time limit.
    pub fn post(&self, body: Bytes) -> Result<Box<PreparedRequest>, RenderError> {
        let target = self.target.clone().ok_or_else(|| RenderError::because("The endpoint is not a URL."))?;
        let mut headers = HeaderMap::with_capacity(USUAL_HEADERS + self.headers.len());
        headers.insert(CONTENT_TYPE, JSON);
        for (name, value) in &self.headers {
            headers.insert(name, value.clone());
        }
        let timeout = self.subscription.settings.timeout();
        Ok(Box::new(PreparedRequest { method: Method::POST, target, headers, body, timeout }))
    }
}

/// The one message of a send, for a format that has no batches.
pub(crate) fn single(messages: &[Arc<Message>]) -> Result<&Message, RenderError> {
    match messages {
        [message] => Ok(message),
        _ => Err(RenderError::because("This format has no batches.")),
    }
}
