//! The delivery status of one message at one subscription.

use std::sync::Arc;

use crate::model::word::words;
use crate::model::{DeadLetter, Subscription, Timestamp};

words!(DeliveryState, "state" {
    Waiting = "waiting",
    Delivered = "delivered",
    Retrying = "retrying",
    Dead = "dead",
    Filtered = "filtered",
    /// Published before the subscription started, or passed over on request.
    Skipped = "skipped",
    /// The message's TTL or the subscription's lease ran out first.
    Expired = "expired",
    /// Retention took it first.
    Lost = "lost",
});

pub struct Delivery {
    pub subscription: Arc<Subscription>,
    pub state: DeliveryState,
    /// When it was settled, to within a minute.
    pub time: Option<Timestamp>,
    pub dead_letter: Option<DeadLetter>,
}
