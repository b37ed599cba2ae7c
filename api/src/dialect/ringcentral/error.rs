//! RingCentral's errors.

use axum::http::StatusCode;
use belfry_broker::{Class, Code, Error};
use serde_json::{Value, json};

use crate::http::BodyError;

pub(super) type Result<T, E = Failure> = std::result::Result<T, E>;

#[derive(Debug)]
pub(super) struct Failure {
    pub status: StatusCode,
    pub code: &'static str,
    pub message: String,
    parameter: Option<&'static str>,
    /// The OAuth error code. If it is set, the body has OAuth's shape.
    oauth: Option<&'static str>,
    pub cause: Option<Box<Error>>,
}

impl Failure {
    pub fn new(status: StatusCode, code: &'static str, message: impl Into<String>) -> Self {
        Self { status, code, message: message.into(), parameter: None, oauth: None, cause: None }
    }

    pub fn bad(code: &'static str, message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, code, message)
    }

    pub fn unauthorized(code: &'static str, message: impl Into<String>) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, code, message)
    }

    pub fn forbidden(code: &'static str, message: impl Into<String>) -> Self {
        Self::new(StatusCode::FORBIDDEN, code, message)
    }

    pub fn parameter(name: &'static str) -> Self {
        Self { parameter: Some(name), ..Self::bad("CMN-101", format!("Parameter [{name}] value is invalid")) }
    }

    pub fn because(self, why: &str) -> Self {
        Self { message: format!("{}. {why}", self.message), ..self }
    }

    pub fn no_subscription() -> Self {
        let message = "Resource for parameter [subscriptionId] is not found";
        Self { parameter: Some("subscriptionId"), ..Self::new(StatusCode::NOT_FOUND, "CMN-102", message) }
    }

    pub fn no_route() -> Self {
        Self::new(StatusCode::NOT_FOUND, "CMN-120", "Invalid URI")
    }

    pub fn wrong_method() -> Self {
        Self::new(StatusCode::METHOD_NOT_ALLOWED, "AGW-405", "This path does not accept this method")
    }

    pub fn oauth(self, word: &'static str) -> Self {
        Self { oauth: Some(word), ..self }
    }

    pub fn body(&self) -> Value {
        let mut inner = json!({"errorCode": self.code, "message": self.message});
        if let Some(name) = self.parameter {
            inner["parameterName"] = name.into();
        }
        let mut outer = match self.oauth {
            Some(word) => json!({"error": word, "error_description": self.message}),
            None => inner.clone(),
        };
        if self.code == "CMN-101" && self.oauth.is_none() {
            outer["errorCode"] = "InvalidParameter".into();
        }
        outer["errors"] = json!([inner]);
        outer
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let detail = error.detail.clone();
        let failure = match error.code.class() {
            Class::NotFound | Class::Gone => Self::no_subscription(),
            Class::Unauthenticated => Self::unauthorized("OAU-213", "Token not found"),
            Class::Forbidden => Self::forbidden("CMN-408", detail),
            _ if error.code == Code::EndpointForbidden => {
                Self::parameter("deliveryMode.address").because(&detail)
            }
            Class::Conflict | Class::TooLarge | Class::Invalid => Self::bad("CMN-101", detail),
            Class::RateLimited => Self::new(StatusCode::TOO_MANY_REQUESTS, "CMN-301", detail),
            Class::Unavailable => Self::new(StatusCode::SERVICE_UNAVAILABLE, "CMN-201", detail),
            Class::Internal => Self::new(StatusCode::INTERNAL_SERVER_ERROR, "CMN-203", detail),
        };
        Self { cause: Some(Box::new(error)), ..failure }
    }
}

impl From<BodyError> for Failure {
    fn from(error: BodyError) -> Self {
        match error {
            BodyError::Busy => Error::unavailable(error.to_string()).into(),
            BodyError::NotJson(_) | BodyError::Invalid(_) => Self::bad("CMN-103", error.to_string()),
            _ => Self::new(error.status(), "CMN-101", error.to_string()),
        }
    }
}
