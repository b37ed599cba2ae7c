//! A loaded topic, with the feed of its log.

use std::sync::Arc;

use belfry_entity::topic;

use crate::log::{Batch, Bounds, Entry, Expect, Feed, Published, Repeat};
use crate::model::{Code, Content, Error, Result, Timestamp, TopicId, TopicSettings};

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

    pub(crate) async fn append(
        &self,
        messages: Vec<Content>,
        expect: Expect,
        repeat: Repeat,
    ) -> Result<Vec<Published>> {
        self.feed.append(Batch::admit(self.encode(messages)?, expect, repeat).await?).await
    }

    pub(crate) fn encode(&self, messages: Vec<Content>) -> Result<Vec<Entry>> {
        let entries = messages.into_iter().map(|mut content| {
            content.detach();
            Ok(Entry { body: self.feed.encode(&content)?, content })
        });
        entries.collect()
    }

    pub(crate) fn not_found() -> Error {
        Code::TopicNotFound.because("There is no such topic. An admin key can create it.")
    }
}
