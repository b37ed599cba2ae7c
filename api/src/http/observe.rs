//! The middleware around every route. It assigns a request id, counts the request and logs it.
//!
//! The log gets the route's pattern and never the path or query, which may hold a token.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Instant;

use axum::Extension;
use axum::extract::{FromRequestParts, MatchedPath, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, HeaderValue};
use axum::middleware::Next;
use axum::response::Response;
use belfry_broker::{Class, Error};

use super::App;

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// Extracts the id that identifies a request in the reply's `X-Request-Id` and in the log. It is 32 hex
/// digits, unless the client or a proxy has sent a plain id of its own.
#[derive(Clone, Debug)]
pub struct RequestId(HeaderValue);

impl RequestId {
    pub fn as_str(&self) -> &str {
        self.0.to_str().unwrap_or_default()
    }

    fn for_request(headers: &HeaderMap) -> Self {
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.".contains(byte);
        match headers.get(REQUEST_ID) {
            Some(id) if (1..=64).contains(&id.len()) && id.as_bytes().iter().all(is_plain) => {
                Self(id.clone())
            }
            _ => Self::random(),
        }
    }

    fn random() -> Self {
        let id = format!("{:032x}", rand::random::<u128>());
        Self(HeaderValue::try_from(id).expect("hex digits are a valid header value"))
    }
}

impl<S: Sync> FromRequestParts<S> for RequestId {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(parts.extensions.get().cloned().unwrap_or_else(Self::random))
    }
}

/// An error that is the server's own fault. Add it to the reply, as in
/// `(status, Fault::of(&error), body)`, and its cause is logged once, with the request's id.
#[derive(Clone)]
pub struct Fault(Error);

impl Fault {
    /// Returns `None` if the error is the caller's fault.
    pub fn of(error: &Error) -> Option<Extension<Self>> {
        matches!(error.code.class(), Class::Unavailable | Class::Internal)
            .then(|| Extension(Self(error.clone())))
    }
}

pub(crate) async fn observe(State(app): State<Arc<App>>, mut request: Request, next: Next) -> Response {
    let started = Instant::now();
    let id = RequestId::for_request(request.headers());
    let (method, route) = (request.method().clone(), request.extensions().get::<MatchedPath>().cloned());
    request.extensions_mut().insert(id.clone());
    let mut response = next.run(request).await;
    let took = started.elapsed();
    app.metrics.count_request(response.status(), took);
    let (request_id, status) = (id.as_str(), response.status().as_u16());
    let route = route.as_ref().map_or("unknown", MatchedPath::as_str);
    match response.extensions().get() {
        Some(Fault(error)) => tracing::error!(request_id, %method, route, status, %error, "request failed"),
        None if status >= 400 => tracing::info!(request_id, %method, route, status, ?took, "request refused"),
        None => tracing::debug!(request_id, %method, route, status, ?took, "request served"),
    }
    response.headers_mut().insert(REQUEST_ID, id.0);
    response
}
