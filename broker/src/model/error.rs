//! The one catalogue of what can go wrong in the core. Each API maps it to its own replies.

use std::sync::Arc;
use std::time::Duration;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, as a stable, machine-readable code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    Unauthenticated,
    Forbidden,
    ProjectNotFound,
    KeyNotFound,
    TopicNotFound,
    SubscriptionNotFound,
    MessageNotFound,
    LinkNotFound,
    TemplateNotFound,
    AlreadyExists,
    WrongState,
    FixedSetting,
    IdempotencyConflict,
    /// The log does not end where the publisher expected. `head` is its next position.
    WrongPosition {
        head: u64,
    },
    QuotaExceeded,
    Expired,
    LinkExpired,
    TooLarge,
    InvalidValue,
    EndpointForbidden,
    TransportUnavailable,
    RateLimited,
    Unavailable,
    Internal,
}

/// The broad kind of a [`Code`], for APIs that need no more detail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Unauthenticated,
    Forbidden,
    NotFound,
    Conflict,
    Gone,
    TooLarge,
    Invalid,
    RateLimited,
    Unavailable,
    Internal,
}

impl Code {
    pub fn as_str(self) -> &'static str {
        self.entry().0
    }

    pub fn class(self) -> Class {
        self.entry().1
    }

    fn entry(self) -> (&'static str, Class) {
        match self {
            Self::Unauthenticated => ("unauthenticated", Class::Unauthenticated),
            Self::Forbidden => ("forbidden", Class::Forbidden),
            Self::ProjectNotFound => ("project_not_found", Class::NotFound),
            Self::KeyNotFound => ("key_not_found", Class::NotFound),
            Self::TopicNotFound => ("topic_not_found", Class::NotFound),
            Self::SubscriptionNotFound => ("subscription_not_found", Class::NotFound),
            Self::MessageNotFound => ("message_not_found", Class::NotFound),
            Self::LinkNotFound => ("link_not_found", Class::NotFound),
            Self::TemplateNotFound => ("template_not_found", Class::NotFound),
            Self::AlreadyExists => ("already_exists", Class::Conflict),
            Self::WrongState => ("wrong_state", Class::Conflict),
            Self::FixedSetting => ("fixed_setting", Class::Conflict),
            Self::IdempotencyConflict => ("idempotency_conflict", Class::Conflict),
            Self::WrongPosition { .. } => ("wrong_position", Class::Conflict),
            Self::QuotaExceeded => ("quota_exceeded", Class::Conflict),
            Self::Expired => ("expired", Class::Gone),
            Self::LinkExpired => ("link_expired", Class::Gone),
            Self::TooLarge => ("too_large", Class::TooLarge),
            Self::InvalidValue => ("invalid_value", Class::Invalid),
            Self::EndpointForbidden => ("endpoint_forbidden", Class::Invalid),
            Self::TransportUnavailable => ("transport_unavailable", Class::Invalid),
            Self::RateLimited => ("rate_limited", Class::RateLimited),
            Self::Unavailable => ("unavailable", Class::Unavailable),
            Self::Internal => ("internal", Class::Internal),
        }
    }

    /// An error with this code. `detail` is shown to the caller, and says what to do.
    pub fn because(self, detail: impl Into<String>) -> Error {
        Error { code: self, detail: detail.into(), retry_after: None, cause: None }
    }
}

#[derive(Clone, Debug)]
pub struct Error {
    pub code: Code,
    /// Safe to show to the caller.
    pub detail: String,
    pub retry_after: Option<Duration>,
    cause: Option<Arc<dyn std::error::Error + Send + Sync>>,
}

impl Error {
    pub fn invalid(detail: impl Into<String>) -> Self {
        Code::InvalidValue.because(detail)
    }

    pub fn unavailable(detail: impl Into<String>) -> Self {
        Code::Unavailable.because(detail).retry_after(Duration::from_secs(1))
    }

    pub fn retry_after(mut self, wait: Duration) -> Self {
        self.retry_after = Some(wait);
        self
    }

    /// Keeps the fault behind this error for the log. Callers never see it.
    pub fn caused_by(mut self, cause: impl std::error::Error + Send + Sync + 'static) -> Self {
        self.cause = Some(Arc::new(cause));
        self
    }

    pub(crate) fn stopping() -> Self {
        Self::unavailable("The server is stopping. Try again.")
    }

    pub(crate) fn overloaded() -> Self {
        Self::unavailable("Publishes are coming faster than they can be stored. Try again.")
    }

    pub(crate) fn database_timeout() -> Self {
        Self::unavailable("The database does not answer. Try again.")
    }

    pub(crate) fn damaged(what: &str) -> Self {
        Code::Internal.because(format!("A stored {what} cannot be read: the database is damaged."))
    }
}

/// The detail and its cause: for logs and operators, not for callers.
impl std::fmt::Display for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.cause {
            Some(cause) => write!(f, "{} ({cause})", self.detail),
            None => f.write_str(&self.detail),
        }
    }
}

impl std::error::Error for Error {}

impl From<sea_orm::DbErr> for Error {
    fn from(cause: sea_orm::DbErr) -> Self {
        Self::unavailable("The database failed. Try again.").caused_by(cause)
    }
}

impl From<serde_json::Error> for Error {
    fn from(cause: serde_json::Error) -> Self {
        Self::damaged("record").caused_by(cause)
    }
}
