//! How far an index has listed each of its sources.
//!
//! This follows from the entries in the index's log. A checkpoint only avoids reading them all again, and
//! reporting a gap again, so it may be old or missing.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::merge::Gap;
use crate::catalog::Topic;
use crate::log::PAGE_MESSAGES;
use crate::model::{Origin, Result, Timestamp, TopicId};
use crate::service::Broker;
use crate::store::{Transaction, delete_record};

const CHECKPOINTS: &str = "index coverage";
/// The fewest entries between two checkpoints.
const CHECKPOINT_INTERVAL: usize = 256;

#[derive(Serialize, Deserialize)]
pub(super) struct Coverage {
    index: TopicId,
    /// The entries before this position are accounted for.
    end: u64,
    /// By source: the position after the last one that is listed, or was reported as gone.
    next: HashMap<TopicId, u64>,
    /// `end`, as the checkpoint has it.
    #[serde(skip)]
    saved_end: u64,
}

/// By name, so that an index which is deleted and made again replaces its checkpoint.
fn checkpoint_key(index: &Topic) -> String {
    format!("{} {}", index.project, index.name)
}

/// For a topic that is being deleted, and may be an index.
pub(crate) async fn delete_checkpoint(transaction: &Transaction, topic: &Topic) -> Result<()> {
    delete_record(transaction, CHECKPOINTS, &checkpoint_key(topic)).await
}

impl Coverage {
    pub async fn load(broker: &Broker, index: &Topic) -> Result<Self> {
        let saved = broker.record::<Self>(CHECKPOINTS, &checkpoint_key(index)).await?;
        let mut coverage = match saved.filter(|saved| saved.index == index.id) {
            Some(saved) => Self { saved_end: saved.end, ..saved },
            None => Self::empty(index),
        };
        coverage.catch_up(broker, index).await?;
        Ok(coverage)
    }

    fn empty(index: &Topic) -> Self {
        Self { index: index.id, end: 0, next: HashMap::new(), saved_end: 0 }
    }

    /// Reads the entries that others have appended.
    async fn catch_up(&mut self, broker: &Broker, index: &Topic) -> Result<()> {
        broker.see_latest(&index.feed).await?;
        // A log that is kept outside the database can lose entries which the checkpoint has counted.
        if self.end > index.feed.head() {
            *self = Self::empty(index);
        }
        while self.end < index.feed.head() {
            let slice = index.feed.read(self.end, PAGE_MESSAGES, Timestamp::EPOCH).await?;
            slice
                .messages
                .iter()
                .filter_map(|entry| entry.content.origin())
                .for_each(|origin| self.note(origin));
            self.end = slice.end();
        }
        self.save_if_due(broker, index).await
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    /// The first position of `source` that is not accounted for.
    pub fn next(&self, source: &Topic) -> u64 {
        self.next.get(&source.id).copied().unwrap_or(0)
    }

    /// Accounts for entries that have just been appended at [`Self::end`].
    pub fn add(&mut self, origins: &[Origin]) {
        origins.iter().for_each(|origin| self.note(origin));
        self.end += origins.len() as u64;
    }

    /// Accounts for gaps that have been reported. The log has no trace of them, so this saves a checkpoint.
    pub async fn skip(&mut self, broker: &Broker, index: &Topic, gaps: &[Gap]) -> Result<()> {
        for gap in gaps {
            let next = self.next.entry(gap.source).or_default();
            *next = gap.positions.end.max(*next);
        }
        self.save(broker, index).await
    }

    fn note(&mut self, origin: &Origin) {
        self.next.insert(origin.topic_id, origin.position + 1);
    }

    /// A checkpoint grows with the number of sources, and so does the interval.
    pub async fn save_if_due(&mut self, broker: &Broker, index: &Topic) -> Result<()> {
        if self.end - self.saved_end >= CHECKPOINT_INTERVAL.max(self.next.len()) as u64 {
            self.save(broker, index).await?;
        }
        Ok(())
    }

    async fn save(&mut self, broker: &Broker, index: &Topic) -> Result<()> {
        broker.put_record(CHECKPOINTS, &checkpoint_key(index), self, Timestamp::NEVER).await?;
        self.saved_end = self.end;
        Ok(())
    }
}
