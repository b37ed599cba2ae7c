//! The followers that are connected to this node.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;

use super::Bell;
use crate::model::SubscriptionId;

pub(crate) type Seat = (Option<SubscriptionId>, u64);

/// Every follower's bell, to tell it when its subscription, topic or key changes.
#[derive(Default)]
pub(crate) struct Followers {
    bells: Mutex<BTreeMap<Seat, Arc<Bell>>>,
    seats: AtomicU64,
}

impl Followers {
    /// Adds the follower of a subscription, or of a topic if `subscription` is None.
    pub fn add(&self, subscription: Option<SubscriptionId>) -> (Seat, Arc<Bell>) {
        let (seat, bell) = ((subscription, self.seats.fetch_add(1, SeqCst)), Arc::<Bell>::default());
        self.bells.lock().insert(seat, bell.clone());
        (seat, bell)
    }

    pub fn remove(&self, seat: Seat) {
        self.bells.lock().remove(&seat);
    }

    pub fn ring(&self, subscription: SubscriptionId) {
        let seats = (Some(subscription), 0)..=(Some(subscription), u64::MAX);
        self.bells.lock().range(seats).for_each(|(_, bell)| bell.ring());
    }

    pub fn ring_all(&self) {
        self.bells.lock().values().for_each(|bell| bell.ring());
    }
}
