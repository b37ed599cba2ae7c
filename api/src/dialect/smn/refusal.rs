//! SMN's errors: the service's own, and those of the gateway in front of it.

use axum::Json;
use axum::http::StatusCode;
use axum::http::header::{CONTENT_LENGTH, RETRY_AFTER};
use axum::response::{IntoResponse, Response};
use belfry_broker::{Class, Code, Error};
use serde_json::json;

use crate::http::{BodyError, Fault, RequestId, retry_after};

pub(super) type Result<T, E = Refusal> = std::result::Result<T, E>;

macro_rules! reasons {
    ($($(#[$doc:meta])* $name:ident = $status:literal $code:literal,)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(super) enum Reason {
            $($(#[$doc])* $name,)+
        }

        impl Reason {
            fn entry(self) -> (u16, &'static str) {
                match self {
                    $(Self::$name => ($status, $code),)+
                }
            }
        }
    };
}

reasons! {
    /// For errors that have no published code in SMN.
    BadRequest = 400 "SMN.0000",
    TopicName = 400 "SMN.0002",
    DisplayName = 400 "SMN.0003",
    TopicUrn = 400 "SMN.0005",
    Protocol = 400 "SMN.0011",
    Endpoint = 400 "SMN.0012",
    SubscriptionUrn = 400 "SMN.0014",
    Paging = 400 "SMN.0015",
    Remark = 400 "SMN.0017",
    Structure = 400 "SMN.0021",
    TemplateContent = 400 "SMN.0024",
    TemplateExists = 400 "SMN.0025",
    TemplateId = 400 "SMN.0031",
    TemplateName = 400 "SMN.0032",
    Tag = 400 "SMN.0038",
    Subscription = 400 "SMN.0043",
    TemplateQuota = 400 "SMN.0044",
    AttributeName = 400 "SMN.0046",
    AccessPolicy = 400 "SMN.0048",
    Status = 400 "SMN.0077",
    Forbidden = 403 "SMN.0001",
    TopicQuota = 403 "SMN.0004",
    SubscriptionQuota = 403 "SMN.0007",
    Subject = 403 "SMN.0008",
    Message = 403 "SMN.0009",
    Token = 403 "SMN.0022",
    TooLong = 403 "SMN.0047",
    InternalEndpoint = 403 "SMN.0069",
    TooManyVariables = 403 "SMN.0075",
    NotFound = 404 "SMN.0000",
    NoTopic = 404 "SMN.0006",
    NoSubscription = 404 "SMN.0013",
    NoTemplate = 404 "SMN.0027",
    NoAttribute = 404 "SMN.0045",
    NoDefaultTemplate = 404 "SMN.0076",
    Database = 500 "SMN.0016",
    Internal = 500 "SMN.0018",
    Unauthenticated = 401 "APIG.0301",
    NoRoute = 404 "APIG.0101",
    WrongMethod = 405 "APIG.0101",
    BodyTooLarge = 413 "APIG.0201",
    Throttled = 429 "APIG.0308",
}

impl Reason {
    pub fn because(self, message: impl Into<String>) -> Refusal {
        Refusal { reason: self, message: message.into(), cause: None }
    }

    /// Keeps the broker's error text, and gives it this code.
    pub fn of(self, error: Error) -> Refusal {
        Refusal { reason: self, message: error.detail.clone(), cause: Some(Box::new(error)) }
    }

    /// Returns this error if `holds` is false.
    pub fn unless(self, holds: bool, message: &str) -> Result<()> {
        if holds { Ok(()) } else { Err(self.because(message)) }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Refusal {
    pub reason: Reason,
    pub message: String,
    cause: Option<Box<Error>>,
}

impl Refusal {
    pub fn status(&self) -> u16 {
        self.reason.entry().0
    }

    pub fn code(&self) -> &'static str {
        self.reason.entry().1
    }

    /// Converts a broker error, for an operation in which some of the broker's codes have a more
    /// specific meaning.
    pub fn mapping(overrides: &[(Code, Reason)]) -> impl FnOnce(Error) -> Self {
        move |error| match overrides.iter().find(|(code, _)| *code == error.code) {
            Some((_, reason)) => reason.of(error),
            None => error.into(),
        }
    }

    /// In a batch, the caller's mistake becomes one item's result, but a server error ends the whole batch.
    pub fn of_item<T>(result: Result<T>) -> Result<Result<T>> {
        match result {
            Err(refusal) if refusal.status() >= 500 => Err(refusal),
            result => Ok(result),
        }
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let reason = match (error.code, error.code.class()) {
            (Code::TopicNotFound, _) => Reason::NoTopic,
            (Code::SubscriptionNotFound | Code::Expired, _) => Reason::NoSubscription,
            (Code::TemplateNotFound, _) => Reason::NoTemplate,
            (Code::LinkNotFound | Code::LinkExpired, _) => Reason::Token,
            (Code::EndpointForbidden, _) => Reason::InternalEndpoint,
            (Code::TransportUnavailable, _) => Reason::Protocol,
            (Code::ProjectNotFound, _) | (_, Class::Forbidden) => Reason::Forbidden,
            (_, Class::Unauthenticated) => Reason::Unauthenticated,
            (_, Class::RateLimited) => Reason::Throttled,
            (_, Class::Unavailable) => Reason::Database,
            (_, Class::Internal) => Reason::Internal,
            _ => Reason::BadRequest,
        };
        reason.of(error)
    }
}

impl From<BodyError> for Refusal {
    fn from(error: BodyError) -> Self {
        match error {
            BodyError::TooLarge(_) => Reason::BodyTooLarge.because(error.to_string()),
            BodyError::Busy => Reason::Throttled.of(Error::unavailable(error.to_string())),
            _ => Reason::BadRequest.because(error.to_string()),
        }
    }
}

/// The body needs the request's id, so [`add_error_body`] writes it later.
impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let cause = self.cause.as_deref();
        let wait = cause.and_then(retry_after).map(|wait| [(RETRY_AFTER, wait)]);
        let mut response = (status, cause.and_then(Fault::of), wait, ()).into_response();
        response.extensions_mut().insert(self);
        response
    }
}

pub(super) async fn add_error_body(id: RequestId, mut response: Response) -> Response {
    let Some(refusal) = response.extensions_mut().remove::<Refusal>() else { return response };
    let (id, code, message) = (id.as_str(), refusal.code(), &refusal.message);
    let body = match code.starts_with("APIG") {
        true => json!({"request_id": id, "error_code": code, "error_msg": message}),
        false => json!({"request_id": id, "code": code, "message": message}),
    };
    let (mut parts, _) = response.into_parts();
    parts.headers.remove(CONTENT_LENGTH);
    (parts, Json(body)).into_response()
}

pub(super) async fn unknown_route() -> Refusal {
    Reason::NoRoute.because("Belfry does not serve this route of SMN.")
}

pub(super) async fn wrong_method() -> Refusal {
    Reason::WrongMethod.because("This route does not accept this method.")
}
