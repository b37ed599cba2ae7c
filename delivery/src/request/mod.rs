//! Plain values that pass between formats, transports and the pool: what to send, and the result.

mod payload;
mod prepared;
mod report;

use std::fmt::Display;

use belfry_broker::Priority;

pub(crate) use self::payload::SmsRequest;
pub use self::payload::{Email, HttpRequest, Object, Push, Sms};
pub(crate) use self::prepared::{AGENT, PreparedRequest, Target};
pub use self::report::{HttpOutcome, Report, Verdict};
pub(crate) use self::report::{RetryCause, root_cause};

/// What a transport takes for one attempt. Each is boxed, since the future of a send holds several copies.
pub(crate) enum Request {
    Http(Box<PreparedRequest>),
    Email(Box<Email>, Priority),
    Sms(Box<SmsRequest>),
    Push(Box<Push>),
    Object(Box<Object>),
}

/// One of Belfry's own messages, ready to send.
pub(crate) struct NoticeRequest {
    pub request: Request,
    /// Sent with a confirmation request. The right response to it confirms the subscription.
    pub challenge: Option<String>,
}

impl From<Request> for NoticeRequest {
    fn from(request: Request) -> Self {
        Self { request, challenge: None }
    }
}

/// Why a message cannot be rendered for a subscriber. It then becomes a dead letter.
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

/// A setting that a transport cannot work with. It never repeats a secret.
#[derive(Debug, thiserror::Error)]
#[error("`{setting}` {problem}")]
pub struct SetupError {
    setting: &'static str,
    problem: String,
}

impl SetupError {
    pub(crate) fn new(setting: &'static str, problem: impl Display) -> Self {
        Self { setting, problem: problem.to_string() }
    }
}
