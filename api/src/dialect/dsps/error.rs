//! DSPS's errors. Its client gives up on three of the codes, and retries everything else.

use axum::Json;
use axum::http::StatusCode;
use axum::http::header::RETRY_AFTER;
use axum::response::{IntoResponse, Response};
use belfry_broker::{Class, Code, Error};
use serde::Serialize;

use crate::http::{BodyError, Fault, retry_after, status_of};

const AUTH_REJECTED: &str = "dsps.auth.rejected";
const INVALID_CHANNEL: &str = "dsps.storage.invalid-channel";
const MALFORMED_HANDLE: &str = "dsps.storage.ack-handle-malformed";
const NO_SUBSCRIBER: &str = "dsps.storage.subscription-not-found";

pub(super) type Result<T, E = Refusal> = std::result::Result<T, E>;

pub(super) enum Refusal {
    Broker(Error),
    /// Holds the name of the parameter.
    Invalid(&'static str),
    Missing(&'static str),
    Body(BodyError),
    /// No rule matches this channel.
    UnknownChannel,
    /// The channel's topic cannot have this kind of subscriber, or its webhook is refused.
    UnsupportedChannel(String),
    MalformedHandle,
    NotAdmin,
}

#[derive(Serialize)]
struct Body {
    error: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    code: Option<&'static str>,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Broker(error)
    }
}

impl From<BodyError> for Refusal {
    fn from(error: BodyError) -> Self {
        Self::Body(error)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        const BAD: StatusCode = StatusCode::BAD_REQUEST;
        let (status, error, code) = match self {
            Self::Broker(error) => return from_broker(error),
            Self::Invalid(name) => (BAD, format!(r#"Invalid "{name}" parameter"#), None),
            Self::Missing(name) => (BAD, format!(r#"Missing "{name}" parameter"#), None),
            Self::Body(BodyError::NotJson(_)) => (BAD, "Request body is not JSON".into(), None),
            Self::Body(BodyError::Invalid(text)) => (BAD, text, None),
            Self::Body(error) => (error.status(), error.to_string(), None),
            Self::UnknownChannel => (BAD, r#"Invalid "channelID" parameter"#.into(), Some(INVALID_CHANNEL)),
            Self::UnsupportedChannel(text) => (StatusCode::FORBIDDEN, text, Some(INVALID_CHANNEL)),
            Self::MalformedHandle => {
                (BAD, "The ack handle is garbled, or is another subscriber's.".into(), Some(MALFORMED_HANDLE))
            }
            Self::NotAdmin => (StatusCode::FORBIDDEN, String::new(), None),
        };
        (status, Json(Body { error, code })).into_response()
    }
}

fn from_broker(error: Error) -> Response {
    let wait = retry_after(&error).map(|wait| [(RETRY_AFTER, wait)]);
    let (status, text, code) = match error.code.class() {
        Class::Unavailable | Class::Internal => {
            return (StatusCode::INTERNAL_SERVER_ERROR, Fault::of(&error), wait, ()).into_response();
        }
        Class::Unauthenticated | Class::Forbidden => {
            (StatusCode::FORBIDDEN, "Unauthorized".into(), Some(AUTH_REJECTED))
        }
        // The subscriber's id belongs to another owner.
        _ if error.code == Code::AlreadyExists => (StatusCode::FORBIDDEN, error.detail, Some(AUTH_REJECTED)),
        Class::NotFound | Class::Gone => (StatusCode::NOT_FOUND, error.detail, Some(NO_SUBSCRIBER)),
        Class::Invalid => (StatusCode::BAD_REQUEST, error.detail, None),
        class => (status_of(class), error.detail, None),
    };
    (status, wait, Json(Body { error: text, code })).into_response()
}
