//! Reading a feed: from memory if possible, else a page from the storage. A message counts as gone only if
//! the storage proves it, and one that cannot be decoded does not affect the others.

use std::ops::Range;
use std::sync::Arc;

use super::{Bounds, Extent, Feed, PAGE_MESSAGES, Record};
use crate::model::{Error, LossCause, Message, MessageId, Result, Timestamp};

/// How many times a read is tried when it finds neither the message nor proof that it is gone.
const READ_ATTEMPTS: usize = 3;

/// What a read found: `from..start` is gone, and `messages` follow from `start`. They end before the
/// next hole, and there may be none although the log goes on.
pub(crate) struct LogSlice {
    pub start: u64,
    /// Why `from..start` is gone.
    pub cause: LossCause,
    pub messages: Vec<Arc<Message>>,
}

impl LogSlice {
    fn kept(start: u64, messages: Vec<Arc<Message>>) -> Self {
        Self { start, cause: LossCause::Retention, messages }
    }

    fn gone(until: u64, cause: LossCause) -> Self {
        Self { start: until, cause, messages: Vec::new() }
    }

    pub fn end(&self) -> u64 {
        self.start + self.messages.len() as u64
    }

    /// Adjusts a slice that was read at `read_at`, for a reader that asked for `from` and lost the messages
    /// in between to retention.
    fn after_retention(self, from: u64, read_at: u64) -> Self {
        if from < read_at && self.cause != LossCause::Retention {
            return Self::gone(read_at, LossCause::Retention);
        }
        self
    }
}

impl Feed {
    /// Up to `most` messages from `from` that were published at or after `cutoff`.
    pub async fn read(self: &Arc<Self>, from: u64, most: usize, cutoff: Timestamp) -> Result<LogSlice> {
        self.read_paged(from, most, PAGE_MESSAGES, cutoff).await
    }

    /// As [`Self::read`]. If it must ask the storage, it asks for `page` messages.
    pub async fn read_paged(
        self: &Arc<Self>,
        from: u64,
        most: usize,
        page: usize,
        cutoff: Timestamp,
    ) -> Result<LogSlice> {
        let mut slice = self.read_kept(from, most, page).await?;
        if slice.messages.last().is_some_and(|last| last.published_at < cutoff) {
            let start = Box::pin(self.position_at(cutoff)).await?.max(slice.end());
            slice = self.read_kept(start, most, page).await?.after_retention(from, start);
        }
        let stale = slice.messages.partition_point(|message| message.published_at < cutoff);
        slice.messages.drain(..stale);
        slice.start += stale as u64;
        Ok(slice)
    }

    /// Reads out of memory if the messages are there. Empty at the head.
    pub(super) async fn read_kept(self: &Arc<Self>, from: u64, most: usize, page: usize) -> Result<LogSlice> {
        let Bounds { first, head } = self.bounds();
        let start = from.max(first);
        let messages = self.cached(start..head.max(start), most);
        if start >= head || !messages.is_empty() {
            return Ok(LogSlice::kept(start, messages));
        }
        // Boxed, to keep the future small for the many readers that need no query.
        let mut slice = Box::pin(self.load(start..head, page)).await?;
        slice.messages.truncate(most);
        Ok(slice.after_retention(from, start))
    }

    /// One message, if it is still kept.
    pub async fn get(self: &Arc<Self>, position: u64) -> Result<Option<Arc<Message>>> {
        if position >= self.head() {
            return Ok(None);
        }
        Ok(self.find(position).await?.ok())
    }

    /// The message at a position that has been assigned, or why it is gone.
    pub async fn find(self: &Arc<Self>, position: u64) -> Result<Result<Arc<Message>, LossCause>> {
        if position < self.bounds().first {
            return Ok(Err(LossCause::Retention));
        }
        let wanted = position..position + 1;
        if let Some(message) = self.cached(wanted.clone(), 1).pop() {
            return Ok(Ok(message));
        }
        let mut slice = Box::pin(self.load(wanted, 1)).await?;
        Ok(slice.messages.pop().ok_or(slice.cause))
    }

    /// `positions` must not be empty, and must have been assigned.
    async fn load(self: &Arc<Self>, positions: Range<u64>, most: usize) -> Result<LogSlice> {
        let Range { start: from, end } = positions;
        if let Some((until, cause)) = self.holes.around(from) {
            return Ok(LogSlice::gone(until.min(end), cause));
        }
        let most = most.min((end - from) as usize);
        for _ in 0..READ_ATTEMPTS {
            let records = self.log.read(self.topic, from, most).await?;
            if records.first().is_some_and(|record| record.position == from) {
                return Ok(self.decode_page(records, from..end));
            }
            let Extent { bounds, next } = self.log.extent(self.topic, from).await?;
            if from < bounds.first {
                self.observe(bounds);
                return Ok(LogSlice::gone(bounds.first.min(end), LossCause::Retention));
            }
            let until = next.unwrap_or(u64::MAX).min(bounds.head);
            if from < until {
                self.set_aside(from..until, LossCause::Missing);
                return Ok(LogSlice::gone(until.min(end), LossCause::Missing));
            }
            if bounds.head <= from {
                self.log.skip_to(self.topic, end).await?;
            }
        }
        Err(Error::unavailable("The topic's storage is behind what it has acknowledged. Try again."))
    }

    /// The messages that `records` starts with, or else the hole that it starts with.
    fn decode_page(self: &Arc<Self>, records: Vec<Record>, positions: Range<u64>) -> LogSlice {
        let from = positions.start;
        let consecutive =
            records.into_iter().zip(positions).take_while(|(record, at)| record.position == *at);
        let mut decoded = consecutive
            .map(|(record, _)| match record.body.is_empty() {
                true => Err(LossCause::Missing),
                false => self.decode(record).map(Arc::new).map_err(|_| LossCause::Damaged),
            })
            .peekable();
        if let Some(&Err(cause)) = decoded.peek() {
            let until = from + decoded.take_while(|next| next.as_ref().err() == Some(&cause)).count() as u64;
            self.set_aside(from..until, cause);
            return LogSlice::gone(until, cause);
        }
        let messages: Vec<_> = decoded.map_while(Result::ok).collect();
        self.keep(&messages);
        LogSlice::kept(from, messages)
    }

    fn set_aside(&self, positions: Range<u64>, cause: LossCause) {
        let (topic_id, from, to) = (self.topic.0, positions.start, positions.end - 1);
        tracing::error!(topic_id, from, to, %cause, "stored messages cannot be read, and are skipped");
        self.holes.add(positions, cause);
    }

    /// The first kept position that was published at or after `time`, else the head.
    pub async fn position_at(self: &Arc<Self>, time: Timestamp) -> Result<u64> {
        let oldest = self.get(self.bounds().first).await?;
        match oldest {
            Some(oldest) if oldest.published_at >= time => Ok(oldest.position),
            _ => self.log.position_at(self.topic, time, self.bounds()).await,
        }
    }

    /// Whether `id` names a message of this log. After a restore, its position may be past the end or hold
    /// another message. A message that is gone cannot be checked, and counts as true.
    pub async fn has_had(self: &Arc<Self>, id: MessageId) -> Result<bool> {
        let Some(position) = id.position_in(self.topic).filter(|position| *position < self.head()) else {
            return Ok(false);
        };
        Ok(self.get(position).await?.is_none_or(|message| message.id == id))
    }

    /// The position at which a client resumes after the message `id`. If a restore has removed that message,
    /// it is the position of the first message that is no older.
    pub async fn position_after(self: &Arc<Self>, id: MessageId) -> Result<u64> {
        let position = id
            .position_in(self.topic)
            .ok_or_else(|| Error::invalid("The message to start after is not one of this topic's."))?;
        if self.has_had(id).await? { Ok(position + 1) } else { self.position_at(id.published_at()).await }
    }
}
