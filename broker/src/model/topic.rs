//! Topics.

mod lookup;
mod manage;
mod publish;

use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use belfry_entity::topic;
use serde::{Deserialize, Serialize};

pub use manage::Missing;
pub use publish::Publish;
pub(crate) use publish::message_not_found;

use crate::log::Feed;
use crate::text::{check_length, check_name};
use crate::time::{DAY, check_positive};
use crate::word::words;
use crate::{Bounds, Code, Error, Metadata, Result, Timestamp, TopicId};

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
    fn check(&self) -> Result<()> {
        check_length("A description", &self.description, 4096)?;
        check_positive("retention", self.retention)
    }
}

/// A topic as it was when it was looked up.
pub struct Topic {
    pub id: TopicId,
    pub project: Arc<str>,
    pub name: Arc<str>,
    pub settings: TopicSettings,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
    pub(crate) feed: Arc<Feed>,
}

impl Topic {
    pub(crate) fn new(row: topic::Model, settings: TopicSettings, feed: Arc<Feed>) -> Self {
        Self {
            id: TopicId(row.id),
            project: row.project.into(),
            name: row.name.into(),
            settings,
            created_at: Timestamp::from_micros(row.created_at),
            updated_at: Timestamp::from_micros(row.updated_at),
            feed,
        }
    }

    /// The positions that the log holds now.
    pub fn bounds(&self) -> Bounds {
        self.feed.bounds()
    }

    pub(crate) fn not_found() -> Error {
        Code::TopicNotFound.because("There is no such topic. An admin key can create it.")
    }
}
