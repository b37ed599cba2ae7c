//! Kurrent's errors: a status and plain text.

use axum::http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use belfry_broker::{Class, Code, Error};
use hyper::ext::ReasonPhrase;

use crate::http::{BodyError, Fault, retry_after, status_of};

pub(super) type Result<T, E = Refusal> = std::result::Result<T, E>;

pub(super) enum Refusal {
    Broker(Error),
    Http(StatusCode, String),
}

impl Refusal {
    pub fn invalid(text: impl Into<String>) -> Self {
        Self::Http(StatusCode::BAD_REQUEST, text.into())
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Broker(error)
    }
}

impl From<BodyError> for Refusal {
    fn from(error: BodyError) -> Self {
        match error {
            BodyError::Invalid(text) => Self::invalid(text),
            other => Self::Http(other.status(), other.to_string()),
        }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let error = match self {
            Self::Http(status, text) => return (status, text).into_response(),
            Self::Broker(Error { code: Code::WrongPosition { head }, .. }) => return wrong_version(head),
            Self::Broker(error) => error,
        };
        let status = match error.code.class() {
            Class::Forbidden => StatusCode::UNAUTHORIZED,
            Class::Invalid => StatusCode::BAD_REQUEST,
            Class::Gone => StatusCode::NOT_FOUND,
            class => status_of(class),
        };
        let challenge =
            (status == StatusCode::UNAUTHORIZED).then_some([(WWW_AUTHENTICATE, r#"Basic realm="Belfry""#)]);
        let wait = retry_after(&error).map(|wait| [(RETRY_AFTER, wait)]);
        (status, Fault::of(&error), challenge, wait, error.detail).into_response()
    }
}

/// Clients recognise this 400 by its reason phrase.
fn wrong_version(head: u64) -> Response {
    let current = i64::try_from(head).unwrap_or(i64::MAX) - 1;
    let headers =
        ["kurrent-currentversion", "es-currentversion"].map(|name| (name, HeaderValue::from(current)));
    let text = format!("The write does not match its expected version. The stream's version is {current}.");
    let mut response = (StatusCode::BAD_REQUEST, headers, text).into_response();
    response.extensions_mut().insert(ReasonPhrase::from_static(b"Wrong expected EventNumber"));
    response
}
