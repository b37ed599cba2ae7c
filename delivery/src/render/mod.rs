//! The parts of rendering that transports and formats share. Nothing here does I/O.

pub mod envelope;
pub(crate) mod file;
pub(crate) mod text;

use std::sync::Arc;

use belfry_broker::{Message, Subscription};
use bytes::Bytes;
use http::header::{CONTENT_TYPE, USER_AGENT};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use url::Url;

use self::envelope::Envelopes;
use crate::context::Context;
use crate::request::{HttpRequest, RenderError};

/// A subscription, with all that can be prepared once for every send to it.
pub(crate) struct Recipient {
    pub context: Arc<Context>,
    pub subscription: Arc<Subscription>,
    pub envelopes: Envelopes,
    pub url: Option<Url>,
    headers: HeaderMap,
}

impl Recipient {
    pub fn new(context: Arc<Context>, subscription: Arc<Subscription>) -> Self {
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
            url: subscription.endpoint.as_ref().and_then(|endpoint| Url::parse(endpoint.as_str()).ok()),
            context,
            subscription,
            headers,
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

/// The one message of a send, for a format that has no batches.
pub(crate) fn single(messages: &[Arc<Message>]) -> Result<&Message, RenderError> {
    match messages {
        [message] => Ok(message),
        _ => Err(RenderError::because("This format has no batches.")),
    }
}
