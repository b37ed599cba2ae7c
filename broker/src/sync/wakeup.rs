//! A wake-up that cannot be missed: a waiter names the count of rings that it has dealt with.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use tokio::sync::{Notify, mpsc};

use crate::model::SubscriptionId;

/// Holds a subscription at most once, so it is bounded by their number.
pub(crate) type ReadyQueue = mpsc::UnboundedSender<SubscriptionId>;

#[derive(Default)]
pub(crate) struct Bell {
    rings: AtomicU64,
    waiters: Notify,
    /// For a push subscription: where to ask for a worker when it has none.
    summons: Option<(SubscriptionId, ReadyQueue)>,
    attended: AtomicBool,
}

impl Bell {
    pub fn summoning(subscription: SubscriptionId, queue: ReadyQueue) -> Self {
        Self { summons: Some((subscription, queue)), ..Self::default() }
    }

    pub fn ring(&self) {
        self.rings.fetch_add(1, SeqCst);
        self.waiters.notify_waiters();
        if let Some((subscription, queue)) = &self.summons
            && !self.attended.swap(true, SeqCst)
        {
            // The queue is closed only when the broker is gone.
            queue.send(*subscription).ok();
        }
    }

    pub fn rings(&self) -> u64 {
        self.rings.load(SeqCst)
    }

    pub async fn rung_since(&self, seen: u64) {
        let rung = self.waiters.notified();
        if self.rings() == seen {
            rung.await;
        }
    }

    /// Lets the worker go, unless the bell has rung since `seen` and no other has been summoned.
    pub fn leave(&self, seen: u64) -> bool {
        self.attended.store(false, SeqCst);
        self.rings() == seen || self.attended.swap(true, SeqCst)
    }
}
