//! What a request to create or change a subscription can state.

use crate::model::text::check_name;
use crate::model::{
    CLOCK_TOLERANCE, Error, LAST_POSITION, Missing, Result, Settings, SigningSecret, Start, Timestamp,
    TopicId, Transport, digest,
};

/// The format of what is sent to a subscription. It is part of the subscription's identity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    pub name: &'static str,
    /// Whether it can carry a JWE. A format that cannot is refused on a sensitive topic.
    pub carries_jwe: bool,
}

/// What makes two create requests refer to the same subscription, besides their format.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Identity {
    /// The transport and the normalised endpoint, in the topic.
    Endpoint,
    NameInTopic(String),
    NameInProject(String),
    /// No identity: each request creates a new subscription.
    None,
}

/// What a create request does when a subscription with its identity exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Applies the update, and renews the subscription's expiry.
    Upsert,
    CreateOnly,
}

/// Changes the settings that a request states. If it fails, nothing changes.
type ChangeSettings<'a> = Box<dyn Fn(&mut Settings) -> Result<()> + Send + Sync + 'a>;

/// What a request states about a subscription. The rest stays as it is.
pub struct Update<'a> {
    pub endpoint: Option<String>,
    /// Confirms without asking the endpoint. It requires an admin key, and never overrides a cancellation.
    pub skip_confirmation: bool,
    /// The API has just confirmed the endpoint with a handshake of its own.
    pub endpoint_agreed: bool,
    pub signing_secret: Option<SigningSecret>,
    /// Restarts the time to the subscription's expiry, even if its length is unchanged.
    pub renew: bool,
    pub settings: ChangeSettings<'a>,
}

impl<'a> Update<'a> {
    pub fn new(settings: impl Fn(&mut Settings) -> Result<()> + Send + Sync + 'a) -> Self {
        Self {
            endpoint: None,
            skip_confirmation: false,
            endpoint_agreed: false,
            signing_secret: None,
            renew: false,
            settings: Box::new(settings),
        }
    }

    /// Whether it leaves the endpoint nothing to confirm.
    pub(crate) fn confirms(&self, transport: Transport) -> bool {
        self.skip_confirmation || self.endpoint_agreed || !transport.needs_confirmation()
    }
}

pub struct NewSubscription<'a> {
    pub transport: Transport,
    pub format: Format,
    pub identity: Identity,
    pub mode: Mode,
    /// Ignored if the subscription already exists.
    pub start: Start,
    pub missing: Missing,
    /// The most subscriptions that the topic may have.
    pub quota: Option<usize>,
    pub update: Update<'a>,
}

impl Identity {
    pub(crate) fn digest(
        &self,
        format: &str,
        project: &str,
        topic: Option<TopicId>,
        endpoint: Option<String>,
    ) -> Option<String> {
        let topic = topic.map(|id| id.0.to_string());
        Some(match self {
            Self::Endpoint => digest(&[format, "endpoint", &topic?, &endpoint?]),
            Self::NameInTopic(name) => digest(&[format, "topic", &topic?, name]),
            Self::NameInProject(name) => digest(&[format, "project", project, name]),
            Self::None => return None,
        })
    }

    pub(crate) fn name(&self) -> Option<&str> {
        match self {
            Self::NameInTopic(name) | Self::NameInProject(name) => Some(name),
            Self::Endpoint | Self::None => None,
        }
    }
}

impl NewSubscription<'_> {
    /// Refuses a request that is invalid regardless of what exists, before a topic is created for it.
    pub(crate) fn check(&self) -> Result<()> {
        let transport = self.transport;
        if let Some(name) = self.identity.name() {
            check_name("A subscription's name", name, 255)?;
        }
        if transport.is_push() && self.update.endpoint.is_none() {
            return Err(Error::invalid(format!("A {transport} subscription needs an `endpoint`.")));
        }
        if !transport.is_push() && self.identity == Identity::Endpoint {
            return Err(Error::invalid(format!("A {transport} subscription needs a `name`.")));
        }
        if matches!(self.start, Start::Position(position) if position > LAST_POSITION) {
            return Err(Error::invalid("`start` is beyond the highest position that a topic can have."));
        }
        if matches!(self.start, Start::Time(time) if time.since(Timestamp::now()) > CLOCK_TOLERANCE) {
            return Err(Error::invalid("`start` is in the future. Give a time that has passed, or `now`."));
        }
        let mut settings = Settings::default();
        (self.update.settings)(&mut settings)?;
        settings.check(transport)
    }
}
