//! Errors, as gRPC status codes inside an `error` object.

use axum::Json;
use axum::http::StatusCode;
use axum::http::header::RETRY_AFTER;
use axum::response::{IntoResponse, Response};
use belfry_broker::{Class, Code, Error};
use serde_json::json;

use crate::http::{BodyError, Fault, retry_after};

pub(super) const INVALID_ARGUMENT: u8 = 3;
const NOT_FOUND: u8 = 5;
const PERMISSION_DENIED: u8 = 7;
const RESOURCE_EXHAUSTED: u8 = 8;
const FAILED_PRECONDITION: u8 = 9;
const INTERNAL: u8 = 13;
const UNAVAILABLE: u8 = 14;

/// The result of a handler.
pub(super) type Reply<T = Json<serde_json::Value>> = Result<T, Refusal>;

pub(super) struct Refusal(Error);

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl From<BodyError> for Refusal {
    fn from(error: BodyError) -> Self {
        Self(match error {
            BodyError::Busy => Error::unavailable(error.to_string()),
            _ => Error::invalid(error.to_string()),
        })
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let error = self.0;
        let (status, code) = match error.code.class() {
            Class::Invalid | Class::TooLarge => (StatusCode::BAD_REQUEST, INVALID_ARGUMENT),
            Class::Conflict if error.code == Code::AlreadyExists => {
                (StatusCode::BAD_REQUEST, INVALID_ARGUMENT)
            }
            Class::Conflict => (StatusCode::BAD_REQUEST, FAILED_PRECONDITION),
            Class::Unauthenticated | Class::Forbidden => (StatusCode::FORBIDDEN, PERMISSION_DENIED),
            Class::NotFound | Class::Gone => (StatusCode::NOT_FOUND, NOT_FOUND),
            Class::RateLimited => (StatusCode::TOO_MANY_REQUESTS, RESOURCE_EXHAUSTED),
            Class::Unavailable => (StatusCode::SERVICE_UNAVAILABLE, UNAVAILABLE),
            Class::Internal => (StatusCode::INTERNAL_SERVER_ERROR, INTERNAL),
        };
        let wait = retry_after(&error).map(|wait| [(RETRY_AFTER, wait)]);
        (status, wait, Fault::of(&error), body(code, &error.detail)).into_response()
    }
}

fn body(code: u8, message: &str) -> Json<serde_json::Value> {
    Json(json!({"error": {"code": code, "message": message}}))
}

pub(super) async fn unknown_route() -> impl IntoResponse {
    (StatusCode::NOT_FOUND, body(NOT_FOUND, "The Pub/Sub API has no route of this method and path."))
}
