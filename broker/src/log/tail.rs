//! One memory budget for the messages that all feeds cache. The oldest addition is evicted first.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::Feed;
use crate::model::Message;

/// The fixed cost of a message in memory, beside its content.
const OVERHEAD: usize = 512;

struct Chunk {
    feed: Weak<Feed>,
    positions: Range<u64>,
    weight: usize,
}

pub(crate) struct TailBudget {
    most: usize,
    held: Mutex<(usize, VecDeque<Chunk>)>,
}

impl TailBudget {
    pub fn new(most: usize) -> Self {
        Self { most, held: Mutex::default() }
    }

    /// Accounts for consecutive messages that `feed` has just cached, and evicts to fit.
    pub fn charge(&self, feed: &Arc<Feed>, messages: &[Arc<Message>]) {
        let (Some(first), Some(last)) = (messages.first(), messages.last()) else { return };
        // A message's size counts twice, to allow for its rendered copy.
        let weight = messages.iter().map(|message| 2 * message.size + OVERHEAD).sum();
        let positions = first.position..last.position + 1;
        let mut evicted = Vec::new();
        {
            let (total, chunks) = &mut *self.held.lock();
            *total += weight;
            chunks.push_back(Chunk { feed: Arc::downgrade(feed), positions, weight });
            while *total > self.most {
                let Some(chunk) = chunks.pop_front() else { break };
                *total -= chunk.weight;
                evicted.push(chunk);
            }
        }
        for chunk in evicted {
            if let Some(feed) = chunk.feed.upgrade() {
                feed.evict(chunk.positions);
            }
        }
    }
}
