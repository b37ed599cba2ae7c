//! Reading several logs as one, in the order of publish times.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use crate::catalog::Topic;
use crate::model::{LossCause, MessageId, Origin, Result, Timestamp, TopicId};

/// Messages read ahead per source. There may be very many sources.
const READ_AHEAD: usize = 64;

struct Source {
    topic: Arc<Topic>,
    /// The next position to read.
    from: u64,
    /// The merge continues until it has returned the positions before this one.
    until: u64,
    ahead: VecDeque<(Timestamp, u64, MessageId)>,
}

impl Source {
    fn is_due(&self) -> bool {
        self.ahead.front().is_some_and(|(_, position, _)| *position < self.until)
    }
}

/// Messages of a source that were gone before they could be listed.
pub(super) struct Gap {
    pub source: TopicId,
    pub positions: Range<u64>,
    pub cause: LossCause,
}

#[derive(Default)]
pub(super) struct Merge {
    sources: Vec<Source>,
    /// Each source that has a message left, by the time of its next one.
    order: BinaryHeap<Reverse<(Timestamp, usize)>>,
    /// How many of those are due.
    due: usize,
    gaps: Vec<Gap>,
}

impl Merge {
    pub async fn add(&mut self, topic: Arc<Topic>, from: u64, until: u64) -> Result<()> {
        self.sources.push(Source { topic, from, until, ahead: VecDeque::new() });
        self.line_up(self.sources.len() - 1).await
    }

    /// Up to `most` messages, oldest first. There are none once no source is due.
    pub async fn take(&mut self, most: usize) -> Result<Vec<Origin>> {
        let mut origins = Vec::new();
        while self.due > 0
            && origins.len() < most
            && let Some(Reverse((_, number))) = self.order.pop()
        {
            let source = &mut self.sources[number];
            self.due -= usize::from(source.is_due());
            let (topic, topic_id) = (source.topic.name.to_string(), source.topic.id);
            origins.extend(source.ahead.pop_front().map(|(_, position, id)| Origin {
                topic,
                position,
                id,
                topic_id,
            }));
            self.line_up(number).await?;
        }
        Ok(origins)
    }

    /// The gaps found since the last call. Every message before a gap has been returned by [`Self::take`].
    pub fn take_gaps(&mut self) -> Vec<Gap> {
        std::mem::take(&mut self.gaps)
    }

    async fn line_up(&mut self, number: usize) -> Result<()> {
        let source = &mut self.sources[number];
        let feed = &source.topic.feed;
        while source.ahead.is_empty() && source.from < feed.head() {
            let slice = feed.read(source.from, READ_AHEAD, feed.cutoff(Timestamp::now())).await?;
            if source.from < slice.start {
                let positions = source.from..slice.start;
                self.gaps.push(Gap { source: source.topic.id, positions, cause: slice.cause });
            }
            source.ahead.extend(slice.messages.iter().map(|one| (one.published_at, one.position, one.id)));
            source.from = slice.end();
        }
        self.order.extend(source.ahead.front().map(|(time, ..)| Reverse((*time, number))));
        self.due += usize::from(source.is_due());
        Ok(())
    }
}
