//! A topic's name and settings.

use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::text::check_name;
use super::word::words;
use crate::model::{DAY, Error, Metadata, Result, check_length, check_positive};

/// The topic that carries SMS messages to numbers that have not subscribed.
pub const DIRECT_TOPIC: &str = "belfry.direct";

/// Case-sensitive UTF-8, of up to 255 bytes, without control characters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TopicName(String);

impl FromStr for TopicName {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        check_name("A topic's name", name, 255)?;
        Ok(Self(name.into()))
    }
}

impl std::ops::Deref for TopicName {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

words!(
    /// Where a topic's messages are kept.
    LogKind, "log" {
        Sql = "sql",
        JetStream = "jetstream",
    }
);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct TopicSettings {
    pub description: String,
    /// None keeps everything.
    pub retention: Option<Duration>,
    /// Messages are sealed at rest and encrypted for subscribers. Fixed at creation.
    pub sensitive: bool,
    /// Fixed at creation.
    pub log: LogKind,
    pub metadata: Metadata,
}

impl Default for TopicSettings {
    fn default() -> Self {
        let (description, metadata) = Default::default();
        Self { description, retention: Some(7 * DAY), sensitive: false, log: LogKind::Sql, metadata }
    }
}

impl TopicSettings {
    pub(crate) fn check(&self) -> Result<()> {
        check_length("A description", &self.description, 4096)?;
        check_positive("retention", self.retention)
    }
}

/// What publishing or subscribing does about a topic that does not exist.
#[derive(Clone, Debug, Default)]
pub enum Missing {
    #[default]
    Refuse,
    /// An admin key creates it, with default settings.
    CreateForAdmin,
    /// Any key creates it, within its topics.
    Create(Box<TopicSettings>),
}
