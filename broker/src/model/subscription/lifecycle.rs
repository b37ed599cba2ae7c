//! A subscription's states and the moves between them, without I/O or a clock.
//!
//! ```text
//! pending -confirm-> active <-> paused
//!                    active <-> suspended
//! any -unsubscribe-> cancelled -confirm-> active
//! any -time-> expired
//! ```
//!
//! No move makes a subscription active unless its present endpoint has agreed.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::model::word::words;
use crate::model::{Code, DAY, Reminders, Result, Timestamp, storable};

/// How long an expired subscription can still be looked at.
const VISIBLE_AFTER_EXPIRY: Duration = DAY.saturating_mul(7);

words!(State, "state" {
    Pending = "pending",
    Active = "active",
    Paused = "paused",
    Suspended = "suspended",
    Cancelled = "cancelled",
    Expired = "expired",
});

/// A place in the log. The message there is included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Start {
    #[default]
    Now,
    Earliest,
    Position(u64),
    Time(Timestamp),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Milestone {
    Remind,
    Expire,
    Remove,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Lifecycle {
    state: State,
    reason: Option<String>,
    /// The present endpoint has agreed, or an admin has skipped confirmation.
    confirmed: bool,
    /// Where to put the cursor once confirmed. None once it has been put there.
    pub start: Option<Start>,
    pub start_position: Option<u64>,
    pub expires_at: Option<Timestamp>,
    /// The reminder for this `expires_at` has been raised.
    pub reminded: bool,
    /// When the latest reminder was raised.
    pub reminded_at: Option<Timestamp>,
    pub suspended_at: Option<Timestamp>,
    /// Links carry this, and are void once it has moved on.
    pub link_epoch: u16,
    /// When connected consumers were last asked to get a test message.
    pub tested_at: Option<Timestamp>,
    /// When its owner last asked for the waiting retries to be sent at once.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry_requested_at: Option<Timestamp>,
    /// A state just entered that is worth a system event. Saving takes it.
    #[serde(skip)]
    event_due: Option<State>,
}

impl Lifecycle {
    pub fn new(start: Start) -> Self {
        Self {
            state: State::Pending,
            reason: None,
            confirmed: false,
            start: Some(start),
            start_position: None,
            expires_at: None,
            reminded: false,
            reminded_at: None,
            suspended_at: None,
            link_epoch: 0,
            tested_at: None,
            retry_requested_at: None,
            event_due: None,
        }
    }

    /// Expiry needs no write: it holds from the moment that it is due.
    pub fn state(&self, now: Timestamp) -> State {
        if self.expires_at.is_some_and(|end| end <= now) { State::Expired } else { self.state }
    }

    pub fn reason(&self, now: Timestamp) -> Option<&str> {
        match self.state(now) {
            State::Expired if self.state != State::Expired || self.reason.is_none() => {
                Some("Its lease ran out.")
            }
            _ => self.reason.as_deref(),
        }
    }

    pub fn is_confirmed(&self) -> bool {
        self.confirmed
    }

    pub fn has_position(&self) -> bool {
        self.start.is_none()
    }

    pub fn require(&self, allowed: &[State], now: Timestamp) -> Result<()> {
        match self.state(now) {
            state if allowed.contains(&state) => Ok(()),
            State::Expired => Err(Code::Expired.because("The subscription has expired. Create it again.")),
            state => {
                let allowed: Vec<_> = allowed.iter().map(|state| state.as_str()).collect();
                Err(Code::WrongState
                    .because(format!("The subscription is {state}; it must be {}.", allowed.join(" or "))))
            }
        }
    }

    pub fn require_unexpired(&self, now: Timestamp) -> Result<()> {
        use State::*;
        self.require(&[Pending, Active, Paused, Suspended, Cancelled], now)
    }

    pub fn take_event(&mut self) -> Option<State> {
        self.event_due.take()
    }

    fn enter(&mut self, state: State, reason: Option<&str>) {
        if state != self.state && matches!(state, State::Suspended | State::Cancelled | State::Expired) {
            self.event_due = Some(state);
        }
        (self.state, self.reason) = (state, reason.map(|reason| storable(reason, 1024)));
    }

    /// Says whether this is news. It lifts no suspension.
    pub fn confirm(&mut self) -> bool {
        if matches!(self.state, State::Pending | State::Cancelled) {
            self.enter(State::Active, None);
        }
        if !self.confirmed {
            self.event_due = Some(State::Active);
        }
        !std::mem::replace(&mut self.confirmed, true)
    }

    /// Where to put the cursor, if that is due now.
    pub fn take_start(&mut self) -> Option<Start> {
        self.start.take_if(|_| self.confirmed)
    }

    /// Keeps the place in the log, and voids the links that the old endpoint has.
    pub fn change_endpoint(&mut self) {
        self.confirmed = false;
        self.link_epoch = self.link_epoch.wrapping_add(1);
        self.enter(State::Pending, None);
    }

    /// Says whether this is news.
    pub fn cancel(&mut self, reason: &str, now: Timestamp) -> bool {
        if matches!(self.state(now), State::Cancelled | State::Expired) {
            return false;
        }
        self.change_endpoint();
        self.enter(State::Cancelled, Some(reason));
        self.start = Some(Start::Now);
        true
    }

    /// Says whether this is news.
    pub fn suspend(&mut self, reason: &str, now: Timestamp) -> bool {
        let live = matches!(self.state(now), State::Pending | State::Active | State::Paused);
        if live {
            self.enter(State::Suspended, Some(reason));
            self.suspended_at = Some(now);
        }
        live
    }

    pub fn pause(&mut self, now: Timestamp) -> Result<()> {
        self.require(&[State::Active, State::Paused], now)?;
        self.enter(State::Paused, None);
        Ok(())
    }

    pub fn resume(&mut self, now: Timestamp) -> Result<()> {
        self.require(&[State::Paused, State::Suspended, State::Active], now)?;
        self.enter(if self.confirmed { State::Active } else { State::Pending }, None);
        Ok(())
    }

    pub fn renew(&mut self, lifetime: Option<Duration>, now: Timestamp) {
        (self.expires_at, self.reminded) = (lifetime.map(|lifetime| now + lifetime), false);
    }

    pub fn remind(&mut self, now: Timestamp) {
        (self.reminded, self.reminded_at) = (true, Some(now));
    }

    pub fn next_milestone(
        &self,
        lifetime: Option<Duration>,
        reminders: Option<Reminders>,
    ) -> Option<(Timestamp, Milestone)> {
        let end = self.expires_at?;
        let reminder = match (reminders, self.reminded) {
            (Some(reminders), false) => Some(end - reminders.threshold),
            (Some(reminders), true) => self.reminded_at.map(|last| last + reminders.interval),
            (None, false) => lifetime.map(|lifetime| end - lifetime / 10),
            (None, true) => None,
        };
        Some(match reminder {
            _ if self.state == State::Expired => (end + VISIBLE_AFTER_EXPIRY, Milestone::Remove),
            Some(at) if at < end => (at, Milestone::Remind),
            _ => (end, Milestone::Expire),
        })
    }

    /// Records expiry, so that a clock that steps back cannot undo it.
    pub fn expire(&mut self) {
        if self.state != State::Expired {
            self.enter(State::Expired, None);
        }
    }

    /// Expires ahead of any lease.
    pub fn end(&mut self, reason: &str, now: Timestamp) {
        if self.state(now) != State::Expired {
            self.expires_at = Some(now);
            self.enter(State::Expired, Some(reason));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Timestamp = Timestamp::from_micros(1_000_000_000);

    #[test]
    fn resuming_is_no_way_round_confirmation() {
        let mut lifecycle = Lifecycle::new(Start::Now);
        assert!(lifecycle.resume(NOW).is_err());
        assert!(lifecycle.suspend("why", NOW));
        lifecycle.resume(NOW).unwrap();
        assert_eq!((lifecycle.state(NOW), lifecycle.take_start()), (State::Pending, None));
    }

    #[test]
    fn a_new_endpoint_keeps_the_position_and_a_cancellation_does_not() {
        let mut lifecycle = Lifecycle::new(Start::Earliest);
        assert!(lifecycle.confirm() && !lifecycle.confirm());
        assert_eq!(lifecycle.take_start(), Some(Start::Earliest));
        lifecycle.change_endpoint();
        lifecycle.confirm();
        assert_eq!(lifecycle.take_start(), None);
        lifecycle.cancel("why", NOW);
        lifecycle.confirm();
        assert_eq!(
            (lifecycle.state(NOW), lifecycle.take_start(), lifecycle.link_epoch),
            (State::Active, Some(Start::Now), 2)
        );
    }

    #[test]
    fn reminders_repeat_until_expiry_or_renewal() {
        let seconds = Duration::from_secs;
        let (lifetime, reminders) =
            (Some(seconds(100)), Reminders { threshold: seconds(15), interval: seconds(5) });
        let mut lifecycle = Lifecycle::new(Start::Now);
        lifecycle.renew(lifetime, NOW);
        for at in [85, 90, 95].map(|after| NOW + seconds(after)) {
            assert_eq!(lifecycle.next_milestone(lifetime, Some(reminders)), Some((at, Milestone::Remind)));
            lifecycle.remind(at);
        }
        assert_eq!(
            lifecycle.next_milestone(lifetime, Some(reminders)),
            Some((NOW + seconds(100), Milestone::Expire))
        );
        lifecycle.renew(lifetime, NOW + seconds(96));
        assert_eq!(
            lifecycle.next_milestone(lifetime, Some(reminders)),
            Some((NOW + seconds(181), Milestone::Remind))
        );
    }

    #[test]
    fn an_expiry_time_leads_to_a_reminder_then_expiry_then_removal() {
        let lifetime = Some(Duration::from_secs(100));
        let after = |seconds| NOW + Duration::from_secs(seconds);
        let mut lifecycle = Lifecycle::new(Start::Now);
        lifecycle.renew(lifetime, NOW);
        assert_eq!(lifecycle.next_milestone(lifetime, None), Some((after(90), Milestone::Remind)));
        lifecycle.reminded = true;
        assert_eq!(lifecycle.next_milestone(lifetime, None), Some((after(100), Milestone::Expire)));
        assert_eq!(lifecycle.state(after(100)), State::Expired);
        lifecycle.expire();
        assert_eq!(
            lifecycle.next_milestone(lifetime, None),
            Some((after(100 + 7 * 86_400), Milestone::Remove))
        );
    }
}
