//! A topic's log: the [`Log`] trait that each storage implements, and the in-memory feed in front of it.
//! The feed caches recent messages and wakes the readers that wait for new ones.
//!
//! Positions count from 0 without gaps, and publish times rise strictly. A position whose message the storage
//! has lost or damaged is a hole: readers are told of it, and the position is not reused.

mod absent;
mod changed;
mod feed;
mod group;
mod holes;
mod plan;
mod read;
mod router;
mod size;
mod tail;
mod waitlist;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use tokio::sync::{Semaphore, SemaphorePermit};

pub(crate) use absent::AbsentLog;
pub(crate) use changed::{ChangedLogs, Changes};
pub(crate) use feed::{Feed, FeedServices};
pub(crate) use group::{Append, Staged};
pub(crate) use plan::Tip;
pub(crate) use read::LogSlice;
pub(crate) use router::Watch;
pub(crate) use size::LogSize;
pub(crate) use tail::TailBudget;

use crate::model::{Code, Content, Error, LogKind, MessageId, Result, Timestamp, TopicId};

/// What a batch expects of the log that it is appended to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Expect {
    #[default]
    Anything,
    /// The first new message gets this position.
    Position(u64),
    NotEmpty,
}

/// What happens to a message whose publisher id is already in the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Repeat {
    /// It must equal the first, or the whole batch is refused.
    #[default]
    MustMatch,
    KeepFirst,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Published {
    pub id: MessageId,
    pub position: u64,
    pub published_at: Timestamp,
    /// The log had this message already.
    pub repeated: bool,
}

/// A message as it is stored.
#[derive(Clone, Debug)]
pub(crate) struct Record {
    pub position: u64,
    pub published_at: Timestamp,
    pub publisher_id: Option<String>,
    /// Empty in a placeholder, which a storage keeps for a message that it has lost.
    pub body: Bytes,
}

pub(crate) struct Entry {
    pub content: Content,
    pub body: Vec<u8>,
}

/// Messages that are appended together or not at all.
pub(crate) struct Batch {
    pub entries: Vec<Entry>,
    pub expect: Expect,
    pub repeat: Repeat,
    /// If set, the batch fails with this error unless every message is a repeat.
    pub refuse_new: Option<Box<Error>>,
    /// The batch's share of `UNWRITTEN`. It is kept here because the batch stays queued even if its publisher
    /// disconnects.
    room: Option<SemaphorePermit<'static>>,
}

/// Batches up to this size are bounded by the length of the queues alone.
const SMALL_BATCH_BYTES: usize = 16 << 10;
const UNWRITTEN_BYTES: usize = 64 << 20;
const ROOM_WAIT: Duration = Duration::from_secs(1);
/// The memory budget for larger batches that are not written yet, over all logs.
static UNWRITTEN: Semaphore = Semaphore::const_new(UNWRITTEN_BYTES);

impl Batch {
    /// Fails if the logs are too far behind to accept the batch.
    pub async fn admit(entries: Vec<Entry>, expect: Expect, repeat: Repeat) -> Result<Self> {
        let mut batch = Self { entries, expect, repeat, refuse_new: None, room: None };
        let bytes = batch.bytes();
        if bytes > SMALL_BATCH_BYTES {
            let room = UNWRITTEN.acquire_many(bytes.min(UNWRITTEN_BYTES) as u32);
            let room = Box::pin(tokio::time::timeout(ROOM_WAIT, room)).await;
            batch.room = Some(room.ok().and_then(Result::ok).ok_or_else(Error::overloaded)?);
        }
        Ok(batch)
    }

    pub fn bytes(&self) -> usize {
        self.entries.iter().map(|entry| entry.body.len()).sum()
    }
}

/// The log holds `first..head`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Bounds {
    pub first: u64,
    pub head: u64,
}

/// What a storage has from some position on. It can prove that a message is gone, because `next` was looked
/// up at a moment when the log held at least `bounds`.
pub(crate) struct Extent {
    pub bounds: Bounds,
    /// The first position from there on that has a record.
    pub next: Option<u64>,
}

/// How much one read of the storage brings into memory. A read gives at least one message.
pub(crate) const PAGE_MESSAGES: usize = 512;
pub(crate) const PAGE_BYTES: usize = 2 << 20;
/// Messages removed at once, so that publishers never wait long behind a trim.
pub(crate) const TRIM_BATCH: u64 = 1000;

#[async_trait]
pub(crate) trait Log: Send + Sync {
    /// Makes an empty log whose next position is `first`, unless the storage has this log.
    async fn create(&self, topic: TopicId, first: u64) -> Result<()>;

    /// Removes all that is left of a deleted topic's log, if this storage has it.
    async fn destroy(&self, topic: TopicId) -> Result<()>;

    /// Returns once the batch is durable. The feed is updated even if the caller stops waiting.
    async fn append(&self, feed: &Arc<Feed>, batch: Batch) -> Result<Vec<Published>>;

    /// Up to `most` records in order, from the first one at or after `from`. A missing record does not prove
    /// that it is gone: see [`Self::extent`].
    async fn read(&self, topic: TopicId, from: u64, most: usize) -> Result<Vec<Record>>;

    async fn bounds(&self, topic: TopicId) -> Result<Bounds>;

    /// The size of the whole log, from a storage that keeps count of it.
    async fn bytes(&self, _topic: TopicId) -> Result<u64> {
        Err(Code::Internal.because("This storage does not know the size of a log."))
    }

    async fn extent(&self, topic: TopicId, from: u64) -> Result<Extent>;

    /// Moves the head of a log that has lost its newest messages forward to `head`, leaving a hole. It is a
    /// write, so a replica that only lags cannot do it.
    async fn skip_to(&self, topic: TopicId, head: u64) -> Result<()>;

    /// Whether it is outside the database, and so can fail or go back in time by itself.
    fn is_remote(&self) -> bool;

    /// Removes the messages before `position`. Positions are never used again.
    async fn trim(&self, topic: TopicId, position: u64) -> Result<()>;

    /// The first position in `within` that was published at or after `time`, or else `within.head`. A
    /// position without a record counts as being as new as the next record, so no message is skipped by
    /// mistake.
    async fn position_at(&self, topic: TopicId, time: Timestamp, within: Bounds) -> Result<u64> {
        let (mut low, mut high) = (within.first, within.head);
        while low < high {
            let middle = low + (high - low) / 2;
            match self.read(topic, middle, 1).await?.first() {
                Some(record) if record.published_at < time => low = high.min(record.position + 1),
                _ => high = middle,
            }
        }
        Ok(low)
    }
}

/// The storages that this node can keep a log in.
#[derive(Clone)]
pub(crate) struct Logs {
    pub sql: Arc<dyn Log>,
    pub jetstream: Option<Arc<dyn Log>>,
}

impl Logs {
    pub fn of(&self, kind: LogKind) -> Result<Arc<dyn Log>> {
        match kind {
            LogKind::Sql => Ok(self.sql.clone()),
            LogKind::JetStream => self.jetstream.clone().ok_or_else(|| {
                Code::TransportUnavailable
                    .because("A topic with its log on JetStream needs BELFRY_NATS_URL, which is not set.")
            }),
        }
    }
}
