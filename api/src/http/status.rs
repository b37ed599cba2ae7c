//! Mapping the broker's errors to HTTP statuses and headers.

use axum::http::{HeaderValue, StatusCode};
use belfry_broker::{Class, Error};

pub fn status_of(class: Class) -> StatusCode {
    match class {
        Class::Unauthenticated => StatusCode::UNAUTHORIZED,
        Class::Forbidden => StatusCode::FORBIDDEN,
        Class::NotFound => StatusCode::NOT_FOUND,
        Class::Conflict => StatusCode::CONFLICT,
        Class::Gone => StatusCode::GONE,
        Class::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
        Class::Invalid => StatusCode::UNPROCESSABLE_ENTITY,
        Class::RateLimited => StatusCode::TOO_MANY_REQUESTS,
        Class::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        Class::Internal => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

/// The `Retry-After` value for an error that is worth a retry, rounded up to whole seconds.
pub fn retry_after(error: &Error) -> Option<HeaderValue> {
    matches!(error.code.class(), Class::RateLimited | Class::Unavailable)
        .then(|| (error.retry_after.unwrap_or_default().as_secs_f64().ceil() as u64).max(1).into())
}
