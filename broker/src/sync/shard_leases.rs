//! What this node may do right now: which shards it holds, and whether its view is recent.
//!
//! It is read on every send, so it is all atomics.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::time::{Duration, Instant};

use crate::model::{Error, Result, SHARD_BITS, SubscriptionId};

/// A node stops sending and answering this long after it last renewed its node lease and read the changes.
/// The others wait twice as long before they take over.
pub(crate) const STALE_AFTER: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Shard(pub u8);

impl Shard {
    pub const COUNT: u8 = 1 << SHARD_BITS;

    pub fn of(subscription: SubscriptionId) -> Self {
        Self((subscription.0 % u128::from(Self::COUNT)) as u8)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT).map(Self)
    }
}

pub(crate) struct ShardLeases {
    epoch: Instant,
    /// Milliseconds after `epoch`; the maximum for a node that is alone.
    fresh_until: AtomicU64,
    /// A bit for each shard whose sends may start.
    open: AtomicU64,
    /// Zero for a shard that this node does not hold.
    fences: [AtomicI64; Shard::COUNT as usize],
}

impl ShardLeases {
    /// A node that is `alone` holds every shard permanently. Otherwise it starts with none.
    pub fn new(alone: bool) -> Self {
        Self {
            epoch: Instant::now(),
            fresh_until: u64::MAX.into(),
            open: if alone { u64::MAX } else { 0 }.into(),
            fences: std::array::from_fn(|_| i64::from(alone).into()),
        }
    }

    pub fn is_fresh(&self) -> bool {
        let until = self.fresh_until.load(SeqCst);
        until == u64::MAX || (self.epoch.elapsed().as_millis() as u64) < until
    }

    pub fn require_fresh(&self) -> Result<()> {
        if self.is_fresh() {
            Ok(())
        } else {
            Err(Error::unavailable("This node has lost touch with the database. Try again."))
        }
    }

    /// `asked` is from before the queries, so a pause during them cannot lengthen the node lease.
    pub fn renew(&self, asked: Instant) {
        self.fresh_until.store((asked + STALE_AFTER - self.epoch).as_millis() as u64, SeqCst);
    }

    pub fn may_send(&self, shard: Shard) -> bool {
        self.is_open(shard) && self.is_fresh()
    }

    pub fn is_open(&self, shard: Shard) -> bool {
        self.open.load(SeqCst) >> shard.0 & 1 == 1
    }

    /// The part of the shards whose sends may start, and at least that of one shard.
    pub fn open_share(&self) -> f64 {
        f64::from(self.open.load(SeqCst).count_ones().max(1)) / f64::from(Shard::COUNT)
    }

    pub fn set_open(&self, shard: Shard, open: bool) {
        if open {
            self.open.fetch_or(1 << shard.0, SeqCst);
        } else {
            self.open.fetch_and(!(1 << shard.0), SeqCst);
        }
    }

    /// The fencing token that saves must include, while this node holds the shard.
    pub fn fence(&self, shard: Shard) -> Option<i64> {
        Some(self.fences[usize::from(shard.0)].load(SeqCst)).filter(|fence| *fence != 0)
    }

    pub fn set_fence(&self, shard: Shard, fence: Option<i64>) {
        self.fences[usize::from(shard.0)].store(fence.unwrap_or(0), SeqCst);
    }
}
