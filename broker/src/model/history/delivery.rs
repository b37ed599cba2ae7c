//! The delivery status of one message at one subscription.

use std::sync::Arc;
use std::time::Duration;

use crate::model::word::words;
use crate::model::{DeadLetter, Subscription, Timestamp};

words!(DeliveryState, "state" {
    Waiting = "waiting",
    Delivered = "delivered",
    Retrying = "retrying",
    Dead = "dead",
    Filtered = "filtered",
    /// Published before the subscription started, or skipped on request.
    Skipped = "skipped",
    /// The message's TTL ran out first, or the subscription expired.
    Expired = "expired",
    /// Retention removed it first.
    Lost = "lost",
});

pub struct Delivery {
    pub subscription: Arc<Subscription>,
    pub state: DeliveryState,
    /// When it was settled, to within a minute.
    pub time: Option<Timestamp>,
    pub dead_letter: Option<DeadLetter>,
}

/// A [`Delivery`] whose state may be unknown.
#[non_exhaustive]
pub struct DeliveryStatus {
    pub subscription: Arc<Subscription>,
    /// None if it is finished, and the history that would say how has been purged.
    pub state: Option<DeliveryState>,
    /// When it was settled, to within a minute.
    pub time: Option<Timestamp>,
    pub dead_letter: Option<DeadLetter>,
    /// The peer's own code in the last attempt.
    pub status: Option<i32>,
    /// How long the last attempt took.
    pub duration: Option<Duration>,
}

impl DeliveryStatus {
    pub(crate) fn if_known(self) -> Option<Delivery> {
        let Self { subscription, state, time, dead_letter, .. } = self;
        Some(Delivery { subscription, state: state?, time, dead_letter })
    }
}
