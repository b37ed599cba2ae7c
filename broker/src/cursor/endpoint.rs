//! What the worker pool has learnt about the endpoint, and when its failures are forgotten.

use std::sync::Arc;

use super::progress::Hold;
use super::{Cursor, Progress};
use crate::model::{EndpointRecord, Health, Result, Subscription, Timestamp};
use crate::store::SavedProgress;

impl Cursor {
    pub fn health(&self) -> Health {
        self.state.lock().progress.endpoint.health
    }

    pub fn set_health(self: &Arc<Self>, health: Health) {
        let mut state = self.state.lock();
        if self.is_ours() && std::mem::replace(&mut state.progress.endpoint.health, health) != health {
            self.save_soon(&mut state);
        }
    }

    /// The time before which the endpoint has asked to be sent nothing.
    pub fn retry_after(&self) -> Option<Timestamp> {
        self.state.lock().progress.endpoint.retry_after
    }

    /// Postpones that time, or with `None` forgets it.
    pub fn set_retry_after(self: &Arc<Self>, time: Option<Timestamp>) {
        let mut state = self.state.lock();
        let known = state.progress.endpoint.retry_after;
        let time = time.and(time.max(known));
        if self.is_ours() && time != known {
            state.progress.endpoint.retry_after = time;
            self.save_soon(&mut state);
        }
    }

    /// Records a failed send, and returns when the current run of failures began.
    pub fn note_failure(&self, now: Timestamp) -> Timestamp {
        let progress = &mut self.state.lock().progress;
        progress.endpoint.failed_at = Some(now);
        *progress.failing_since.get_or_insert(now)
    }

    pub fn forget_failures(self: &Arc<Self>) {
        self.forget_failures_before(Timestamp::NEVER);
    }

    /// Ends the run of failures, unless one of them came at `time` or later.
    pub fn forget_failures_before(self: &Arc<Self>, time: Timestamp) {
        let mut state = self.state.lock();
        if self.is_ours() && state.progress.endpoint.failed_at.take_if(|last| *last < time).is_some() {
            state.progress.failing_since = None;
            self.save_soon(&mut state);
        }
    }

    /// Acts once on each new endpoint or request to retry. Returns true if there was one, in which case the
    /// pool must reset its own backoff too.
    pub fn reconcile(self: &Arc<Self>, subscription: &Subscription) -> bool {
        let mut state = self.state.lock();
        let lifecycle = &subscription.lifecycle;
        let changed = state.progress.reconcile(lifecycle.link_epoch, lifecycle.retry_requested_at);
        if changed {
            self.save_soon(&mut state);
        }
        changed
    }

    /// Whether a request to retry would end a wait. `saved` is the progress that any node saved last.
    pub(crate) fn has_waits(self: &Arc<Self>, saved: Option<&SavedProgress>) -> Result<bool> {
        if let Some(saved) = saved {
            self.adopt(&mut self.state.lock(), saved)?;
        }
        let (pushed, backlog, now) = (self.is_pushed(), self.known_backlog(), Timestamp::now());
        let progress = &self.state.lock().progress;
        // The pool's backoff also holds back messages that are due, or have not been tried.
        Ok(progress.open().any(|(_, open)| matches!(open.hold, Hold::Waiting(due) if pushed || due > now))
            || progress.endpoint.retry_after.is_some_and(|end| end > now)
            || (progress.failing_since.is_some() && backlog > 0))
    }

    /// Makes all waiting retries due. Only for subscriptions that consumers fetch from, because any node may
    /// change their progress.
    pub(crate) async fn end_waits(self: &Arc<Self>) -> Result<()> {
        self.durably(|state| state.progress.end_waits()).await
    }
}

impl Progress {
    fn reconcile(&mut self, epoch: u16, retry_requested_at: Option<Timestamp>) -> bool {
        let record = &mut self.endpoint;
        let replaced = record.epoch.replace(epoch).is_some_and(|known| known != epoch);
        let asked = std::mem::replace(&mut record.retried_at, retry_requested_at) != retry_requested_at;
        if replaced {
            *record = EndpointRecord { health: Health::Untried, failed_at: None, ..*record };
            self.failing_since = None;
        } else if asked && record.health == Health::Degraded {
            record.health = Health::Untried;
        }
        if replaced || asked {
            self.endpoint.retry_after = None;
            self.end_waits();
        }
        replaced || asked
    }

    /// Makes every message that waits for a retry due. Leases are not affected.
    fn end_waits(&mut self) {
        let waiting = self.open().filter(|(_, open)| matches!(open.hold, Hold::Waiting(_)));
        for position in waiting.map(|(position, _)| position).collect::<Vec<_>>() {
            self.hold(position, Hold::Waiting(Timestamp::EPOCH));
        }
    }
}

#[cfg(test)]
mod tests {
    use belfry_entity::progress::Model;

    use super::*;

    #[test]
    fn a_failing_endpoint_of_release_0_1_0_keeps_its_waits_and_counts_as_degraded() {
        let state = r#"{"runs":[[0,1,900,1,0,false]],"failing_since":500,"saved_at":700}"#.into();
        let row = Model { subscription_id: String::new(), version: 1, cursor: 1, state };
        let mut progress = Progress::from_row(&row).unwrap();
        assert!(!progress.reconcile(3, None));
        let at = |micros| Some(Timestamp::from_micros(micros));
        assert_eq!((progress.next_due(false), progress.failing_since), (at(900), at(500)));
        assert_eq!((progress.endpoint.health, progress.endpoint.failed_at), (Health::Degraded, at(700)));
    }
}
