//! A wake-up counter. A waiter passes the last count that it saw, so it cannot miss a wake-up.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use tokio::sync::{Notify, mpsc};

use crate::model::SubscriptionId;

/// Holds a subscription at most once, so it is bounded by their number.
pub(crate) type ReadyQueue = mpsc::UnboundedSender<SubscriptionId>;

#[derive(Default)]
pub(crate) struct Wakeup {
    wake_count: AtomicU64,
    waiters: Notify,
    /// For a push subscription: where to ask for a worker when it has none.
    ready_queue: Option<(SubscriptionId, ReadyQueue)>,
    has_worker: AtomicBool,
}

impl Wakeup {
    pub fn with_ready_queue(subscription: SubscriptionId, queue: ReadyQueue) -> Self {
        Self { ready_queue: Some((subscription, queue)), ..Self::default() }
    }

    pub fn wake(&self) {
        self.wake_count.fetch_add(1, SeqCst);
        self.waiters.notify_waiters();
        if let Some((subscription, queue)) = &self.ready_queue
            && !self.has_worker.swap(true, SeqCst)
        {
            // The queue is closed only when the broker is gone.
            queue.send(*subscription).ok();
        }
    }

    pub fn wake_count(&self) -> u64 {
        self.wake_count.load(SeqCst)
    }

    pub async fn woken_since(&self, seen: u64) {
        let woken = self.waiters.notified();
        if self.wake_count() == seen {
            woken.await;
        }
    }

    /// Returns whether the worker may stop. It must stay if there was a wake-up since `seen` and no other
    /// worker has been requested.
    pub fn leave(&self, seen: u64) -> bool {
        self.has_worker.store(false, SeqCst);
        self.wake_count() == seen || self.has_worker.swap(true, SeqCst)
    }
}
