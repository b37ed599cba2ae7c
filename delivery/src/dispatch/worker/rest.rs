//! What a worker does while it has nothing under way: sleep, or end.

use std::time::Duration;

use belfry_broker::Timestamp;
use tokio::time::Instant;

use super::Worker;

/// How long a worker waits for more to do, so that a slow stream does not start one task per message.
const LINGER: Duration = Duration::from_secs(2);
/// A worker that may not linger sleeps only through waits as short as this.
const SHORT_WAIT: Duration = Duration::from_millis(100);
/// Waits are by the wall clock, which may be stepped.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

/// What a worker does while it has nothing under way.
pub(super) enum Rest {
    Until(Instant),
    /// It ends at this time, unless it is woken first.
    LeaveAt(Instant),
    Leave,
    /// It ends, and is woken later for the work that it has.
    Park,
}

impl Worker {
    /// `wake` is when it next has something to do, if it knows of anything.
    pub(super) fn rest(&mut self, wake: Option<Instant>, gives_way: bool) -> Rest {
        self.slot = None;
        let (now, longest) = (Instant::now(), if self.may_linger { LINGER } else { SHORT_WAIT });
        match wake {
            _ if gives_way => Rest::Park,
            Some(time) if time <= now + longest || !self.batch.is_empty() => {
                Rest::Until(time.min(now + LONGEST_SLEEP))
            }
            Some(time) => {
                let broker = &self.shared.outbound.context.broker;
                broker.wake_at(self.cursor.subscription().id, Timestamp::now() + (time - now));
                Rest::Park
            }
            None if self.may_linger && self.route.is_some() => Rest::LeaveAt(now + LINGER),
            None => Rest::Leave,
        }
    }

    /// Returns false if it must stay, because it was woken since `seen`.
    pub(super) fn leave(&mut self, seen: u64, has_work: bool) -> bool {
        let mut state = std::mem::take(&mut self.state);
        state.sending_since = self.route.as_ref().map(|route| route.since).filter(|_| has_work);
        let must_remember =
            self.route.is_some() && (state.limiter.is_some() || state.window.is_backing_off());
        let left = if has_work || must_remember {
            self.cursor.park(seen, state)
        } else {
            self.cursor.leave(seen, state)
        };
        left.map_err(|state| self.state = state.unwrap_or_default()).is_ok()
    }
}
