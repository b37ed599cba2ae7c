//! Counting against a limit per time window. The counter is stored as a record, so all nodes share it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::model::{MAX_CLOCK_SKEW, Timestamp};

/// What has been spent of an allowance, in a window that opened at its first use.
#[derive(Serialize, Deserialize)]
pub(crate) struct RateCounter {
    pub spent: u64,
    pub until: Timestamp,
}

/// The counter to store with its expiry, and when to try again if the limit was exceeded.
type Spending = (Option<(RateCounter, Timestamp)>, Option<Timestamp>);

impl RateCounter {
    /// False if the clock has gone back to before its window, by more than nodes' clocks may differ.
    pub fn has_begun(&self, window: Duration) -> bool {
        self.until <= Timestamp::now() + window + MAX_CLOCK_SKEW
    }

    pub fn spend(amount: u64, limit: u64, window: Duration) -> impl FnOnce(Option<Self>) -> Spending {
        move |counter| {
            let counter = counter.filter(|counter| counter.has_begun(window));
            let Self { spent, until } =
                counter.unwrap_or(Self { spent: 0, until: Timestamp::now() + window });
            match spent.saturating_add(amount) {
                spent if spent > limit => (None, Some(until)),
                spent => (Some((Self { spent, until }, until)), None),
            }
        }
    }

    pub fn refund(amount: u64) -> impl FnOnce(Option<Self>) -> (Option<(Self, Timestamp)>, ()) {
        let less = move |Self { spent, until }| (Self { spent: spent.saturating_sub(amount), until }, until);
        move |counter| (counter.map(less), ())
    }
}
