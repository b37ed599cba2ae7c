//! One memory budget for the messages that all streams have read but not yet sent.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

static HELD_BYTES: AtomicUsize = AtomicUsize::new(0);

/// A share of the budget, which is given back when dropped.
pub(super) struct Held(usize);

impl Held {
    /// None if all streams together would then hold more than `limit`.
    pub fn reserve(bytes: usize, limit: usize) -> Option<Self> {
        let add = |held: usize| held.checked_add(bytes).filter(|total| *total <= limit);
        HELD_BYTES.fetch_update(Relaxed, Relaxed, add).ok().map(|_| Self(bytes))
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        HELD_BYTES.fetch_sub(self.0, Relaxed);
    }
}
