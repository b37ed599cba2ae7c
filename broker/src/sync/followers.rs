//! The followers that are connected to this node.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;

use super::Wakeup;
use crate::model::SubscriptionId;

pub(crate) type FollowerKey = (Option<SubscriptionId>, u64);

/// Every follower's [`Wakeup`], to wake it when its subscription, topic or key changes.
#[derive(Default)]
pub(crate) struct Followers {
    wakeups: Mutex<BTreeMap<FollowerKey, Arc<Wakeup>>>,
    next_id: AtomicU64,
}

impl Followers {
    /// Adds the follower of a subscription, or of a topic if `subscription` is None.
    pub fn add(&self, subscription: Option<SubscriptionId>) -> (FollowerKey, Arc<Wakeup>) {
        let (key, wakeup) = ((subscription, self.next_id.fetch_add(1, SeqCst)), Arc::<Wakeup>::default());
        self.wakeups.lock().insert(key, wakeup.clone());
        (key, wakeup)
    }

    pub fn remove(&self, key: FollowerKey) {
        self.wakeups.lock().remove(&key);
    }

    pub fn wake(&self, subscription: SubscriptionId) {
        let keys = (Some(subscription), 0)..=(Some(subscription), u64::MAX);
        self.wakeups.lock().range(keys).for_each(|(_, wakeup)| wakeup.wake());
    }

    pub fn wake_all(&self) {
        self.wakeups.lock().values().for_each(|wakeup| wakeup.wake());
    }
}
