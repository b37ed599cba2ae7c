//! The priority at which a subscription waits for its provider.
//!
//! A subscription's messages keep their order. So those in front of an urgent one take on its priority.

use std::sync::Arc;
use std::time::Duration;

use super::Cursor;
use crate::model::{Priority, Result, Timestamp};
use crate::sync::Wakeup;

/// Of a long backlog, only this many messages at each end are read.
const READ_AT_EACH_END: u64 = 32;
/// The wait between looks at new messages doubles, so that a busy topic's queued subscribers cost little.
const FIRST_WAIT: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_secs(10);

/// Follows the highest priority among the messages that a push subscription has waiting. It takes none of
/// them, and its futures may be dropped.
pub struct PriorityWatch {
    cursor: Arc<Cursor>,
    /// The messages before this position have been looked at.
    seen: u64,
    wait: Duration,
}

impl PriorityWatch {
    pub fn new(cursor: Arc<Cursor>) -> Self {
        Self { cursor, seen: 0, wait: FIRST_WAIT }
    }

    /// It is normal if none is found, or if they cannot be read. Taking them reports that error.
    pub async fn highest(&mut self) -> Priority {
        let (due, next) = {
            let progress = &self.cursor.state.lock().progress;
            (progress.due(Timestamp::now(), READ_AT_EACH_END as usize, false), progress.cursor())
        };
        self.seen = next.saturating_add(READ_AT_EACH_END).min(self.cursor.feed.head()).max(next);
        let oldest = self.highest_at(due.into_iter().chain(next..self.seen)).await;
        let found = oldest.ok().flatten().max(self.newest().await.ok().flatten());
        found.unwrap_or_default()
    }

    /// Waits for a message with a higher priority than this.
    pub async fn above(&mut self, priority: Priority) -> Priority {
        if priority == Priority::High {
            return std::future::pending().await;
        }
        loop {
            let (selector, wakeup) = (self.cursor.state.lock().selector.clone(), Arc::<Wakeup>::default());
            let watch = self.cursor.feed.watch(self.seen, &selector, &wakeup, false);
            wakeup.woken_since(0).await;
            drop(watch);
            if let Ok(Some(higher)) = self.newest().await
                && higher > priority
            {
                return higher;
            }
            tokio::time::sleep(self.wait).await;
            self.wait = (self.wait * 2).min(LONGEST_WAIT);
        }
    }

    async fn newest(&mut self) -> Result<Option<Priority>> {
        let head = self.cursor.feed.head();
        let found = self.highest_at(self.seen.max(head.saturating_sub(READ_AT_EACH_END))..head).await?;
        self.seen = self.seen.max(head);
        Ok(found)
    }

    async fn highest_at(&self, positions: impl Iterator<Item = u64>) -> Result<Option<Priority>> {
        let (selector, now) = (self.cursor.state.lock().selector.clone(), Timestamp::now());
        let mut highest = None;
        for position in positions {
            // This reads a page, so that the next positions are found in memory.
            let slice = self.cursor.feed.read(position, 1, Timestamp::EPOCH).await?;
            let wanted = slice.messages.iter().find(|message| {
                message.position == position && !message.is_expired(now) && selector.matches(&message.content)
            });
            highest = highest.max(wanted.map(|message| message.content.priority));
        }
        Ok(highest)
    }
}

impl Cursor {
    /// The priority of the next message in the log, as far as it is known without I/O.
    pub fn next_priority(&self) -> Priority {
        let next = self.state.lock().progress.cursor();
        self.feed
            .cached(next..next + 1, 1)
            .first()
            .map(|message| message.content.priority)
            .unwrap_or_default()
    }
}
