//! Readers that have caught up, indexed by the exact types that they wait for.
//!
//! A reader leaves the list at its first match. So a paused or lagging reader adds no work to a publish, and
//! an idle one knows that it can skip every message before its match.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use crate::model::{Message, Selector};
use crate::sync::Wakeup;

/// The bucket of readers whose filter has no list of exact types.
const ANY_TYPE: u64 = 0;

pub(super) struct Waiter {
    pub id: u64,
    pub from: u64,
    pub selector: Arc<Selector>,
    pub wakeup: Arc<Wakeup>,
    /// The first position at or after `from` that may be for this reader.
    pub hit: OnceLock<u64>,
    pub rescanning: AtomicBool,
}

impl Waiter {
    fn buckets(&self) -> impl Iterator<Item = u64> + use<'_> {
        let types = self.selector.exact_types();
        let any = types.is_none().then_some(ANY_TYPE);
        types.into_iter().flatten().map(bucket).chain(any)
    }
}

fn bucket(kind: &str) -> u64 {
    let mut hasher = DefaultHasher::new();
    kind.hash(&mut hasher);
    hasher.finish().max(ANY_TYPE + 1)
}

#[derive(Default)]
pub(super) struct Waitlist(BTreeMap<(u64, u64), Arc<Waiter>>);

impl Waitlist {
    pub fn add(&mut self, waiter: &Arc<Waiter>) {
        self.0.extend(waiter.buckets().map(|bucket| ((bucket, waiter.id), waiter.clone())));
    }

    pub fn remove(&mut self, waiter: &Waiter) {
        for bucket in waiter.buckets() {
            self.0.remove(&(bucket, waiter.id));
        }
    }

    /// Takes over the waiters of a rescan that has caught up.
    pub fn absorb(&mut self, rescan: &mut Self) {
        for (key, waiter) in std::mem::take(&mut rescan.0) {
            waiter.rescanning.store(false, SeqCst);
            self.0.insert(key, waiter);
        }
    }

    /// Whether anyone waits from `position` or before.
    pub fn waits_by(&self, position: u64) -> bool {
        self.0.values().any(|waiter| waiter.from <= position)
    }

    /// The lowest position that anyone waits from.
    pub fn earliest(&self) -> Option<u64> {
        self.0.values().map(|waiter| waiter.from).min()
    }

    /// Moves the waiters that `message` matches into `woken`.
    pub fn route(&mut self, message: &Message, woken: &mut Vec<Arc<Waiter>>) {
        if self.0.is_empty() {
            return;
        }
        let before = woken.len();
        for bucket in [ANY_TYPE, bucket(&message.content.kind)] {
            let waiters = self.0.range((bucket, 0)..=(bucket, u64::MAX)).map(|(_, waiter)| waiter);
            let matching =
                waiters.filter(|w| w.from <= message.position && w.selector.matches(&message.content));
            woken.extend(matching.filter(|w| w.hit.set(message.position).is_ok()).cloned());
        }
        woken[before..].iter().for_each(|waiter| self.remove(waiter));
    }

    /// Wakes every reader that waited for a position in `from..to`, whose messages can no longer be read.
    pub fn route_unseen(&mut self, from: u64, to: u64, woken: &mut Vec<Arc<Waiter>>) {
        let before = woken.len();
        let affected = self.0.values().filter(|waiter| waiter.from < to);
        woken.extend(affected.filter(|w| w.hit.set(w.from.max(from)).is_ok()).cloned());
        woken[before..].iter().for_each(|waiter| self.remove(waiter));
    }
}
