//! Appending messages to a topic, and reading them back directly.

use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::log::{Expect, Feed, PAGE_MESSAGES, Published, Repeat};
use crate::model::{
    Caller, Code, Content, Error, Message, MessageId, Missing, OWN_TYPE_PREFIX, Result, Role, Selector,
    Timestamp, TopicName,
};
use crate::service::Broker;

const MAX_BATCH: usize = 1000;
/// One direct read stops at this much data, or at this many messages that its key may not see.
const READ_BYTES: usize = 8 << 20;
const READ_SCAN: u64 = 10_000;
/// Limits concurrent direct reads, because each holds a partial reply in memory.
static READS: Semaphore = Semaphore::const_new(8);

/// Messages to append: all of them or none.
#[derive(Debug, Default)]
pub struct Publish {
    pub messages: Vec<Content>,
    pub missing: Missing,
    pub expect: Expect,
    pub repeat: Repeat,
}

impl Broker {
    /// Returns once the messages are on disk, with an entry for each in order.
    pub async fn publish(
        &self,
        caller: &Caller,
        topic: &TopicName,
        publish: Publish,
    ) -> Result<Vec<Published>> {
        caller.require_on(Role::Publish, topic)?;
        let Publish { messages, missing, expect, repeat } = publish;
        if messages.is_empty() {
            return Err(Error::invalid("A batch must have at least one message."));
        }
        if messages.len() > MAX_BATCH {
            return Err(Code::TooLarge.because("A batch may have at most 1,000 messages."));
        }
        for content in &messages {
            content.check()?;
            if content.kind.starts_with(OWN_TYPE_PREFIX) {
                return Err(Error::invalid("Types that start with `belfry.` are Belfry's own."));
            }
        }
        let topic = self.open_topic(caller, topic, &missing).await?;
        match self.0.meters.quotas.get() {
            None => topic.append(messages, expect, repeat).await,
            Some(quotas) => self.append_within(quotas, &topic, messages, expect, repeat).await,
        }
    }

    /// Up to `most` messages from `from`, oldest first, and the position to continue from if there may be
    /// more. Requires an admin key, whose filter applies.
    pub async fn read(
        &self,
        caller: &Caller,
        topic: &TopicName,
        mut from: u64,
        most: usize,
    ) -> Result<(Vec<Arc<Message>>, Option<u64>)> {
        let selector = Selector::of(&[&caller.require(Role::Admin)?.rights.filter]);
        let feed = self.topic(caller, topic).await?.feed.clone();
        self.see_latest(&feed).await?;
        let _turn = READS.acquire().await.map_err(|_| Error::stopping())?;
        let cutoff = feed.cutoff(Timestamp::now());
        let (mut messages, mut bytes, mut scanned) = (Vec::new(), 0, 0);
        while from < feed.head() && messages.len() < most && bytes < READ_BYTES && scanned < READ_SCAN {
            let slice = feed.read(from, PAGE_MESSAGES.min(most - messages.len()), cutoff).await?;
            from = slice.end();
            scanned += from - slice.start;
            for message in slice.messages.into_iter().filter(|m| selector.matches(&m.content)) {
                bytes += message.size;
                messages.push(message);
            }
        }
        Ok((messages, (from < feed.head()).then_some(from)))
    }

    /// The message at a position, or the newest one. Requires an admin key, whose filter applies.
    pub async fn message_at(
        &self,
        caller: &Caller,
        topic: &TopicName,
        position: Option<u64>,
    ) -> Result<Arc<Message>> {
        let filter = &caller.require(Role::Admin)?.rights.filter;
        let feed = self.topic(caller, topic).await?.feed.clone();
        self.see_latest(&feed).await?;
        let message = feed.get(position.unwrap_or_else(|| feed.head().saturating_sub(1))).await?;
        let cutoff = feed.cutoff(Timestamp::now());
        message
            .filter(|m| m.published_at >= cutoff && filter.matches(&m.content))
            .ok_or_else(message_not_found)
    }

    pub async fn message(&self, caller: &Caller, topic: &TopicName, id: MessageId) -> Result<Arc<Message>> {
        let position = id.position_in(self.topic(caller, topic).await?.id).ok_or_else(message_not_found)?;
        let message = self.message_at(caller, topic, Some(position)).await?;
        Some(message).filter(|message| message.id == id).ok_or_else(message_not_found)
    }

    /// Makes sure that the feed knows of all that any node has accepted so far, and that its log works.
    pub(crate) async fn see_latest(&self, feed: &Arc<Feed>) -> Result<()> {
        if self.0.store.is_shared() || feed.is_failing() {
            feed.refresh().await?;
        }
        Ok(())
    }
}

pub(crate) fn message_not_found() -> Error {
    Code::MessageNotFound.because("There is no such message, or it is past the topic's retention.")
}
