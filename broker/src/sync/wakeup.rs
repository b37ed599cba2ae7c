//! A wake-up counter. A waiter passes the last count that it saw, so it cannot miss a wake-up.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use tokio::sync::{Notify, mpsc};

use super::{Shard, ShardLeases};
use crate::model::SubscriptionId;

/// Where push subscriptions ask for a worker. It holds a subscription at most once, so it is bounded by their
/// number.
pub(crate) struct ReadyQueue {
    pub sender: mpsc::UnboundedSender<SubscriptionId>,
    pub shard_leases: Arc<ShardLeases>,
}

/// Whom a wake-up tells, once, if nobody is attending to it.
#[derive(Default)]
enum Announce {
    #[default]
    Nobody,
    Pool(SubscriptionId, Arc<ReadyQueue>),
    Number(u64, mpsc::UnboundedSender<u64>),
}

#[derive(Default)]
pub(crate) struct Wakeup {
    wake_count: AtomicU64,
    waiters: Notify,
    announce: Announce,
    announced: AtomicBool,
}

impl Wakeup {
    /// For a push subscription, which asks for a worker when it has none and this node holds its shard.
    pub fn with_ready_queue(subscription: SubscriptionId, queue: Arc<ReadyQueue>) -> Self {
        Self { announce: Announce::Pool(subscription, queue), ..Self::default() }
    }

    /// The first wake-up sends `number`.
    pub fn sending(number: u64, to: mpsc::UnboundedSender<u64>) -> Self {
        Self { announce: Announce::Number(number, to), ..Self::default() }
    }

    pub fn wake(&self) {
        self.wake_count.fetch_add(1, SeqCst);
        self.waiters.notify_waiters();
        // The queues are closed only when the broker is gone.
        match &self.announce {
            Announce::Pool(id, queue)
                if queue.shard_leases.fence(Shard::of(*id)).is_some()
                    && !self.announced.swap(true, SeqCst) =>
            {
                queue.sender.send(*id).ok();
            }
            Announce::Number(number, to) if !self.announced.swap(true, SeqCst) => _ = to.send(*number),
            _ => {}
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

    /// Whether it has a worker, or has asked for one.
    pub fn has_worker(&self) -> bool {
        self.announced.load(SeqCst)
    }

    /// Returns whether the worker may stop. It must stay if there was a wake-up since `seen` and no other
    /// worker has been requested.
    pub fn leave(&self, seen: u64) -> bool {
        self.announced.store(false, SeqCst);
        self.wake_count() == seen || self.announced.swap(true, SeqCst)
    }
}
