//! Matches each message, in order, against the readers that wait for one. No I/O.
//!
//! Readers wait at one of two fronts, which are positions that move through the log. The live front follows
//! the head. Readers that start further back wait at the rescan front, which scans the log once for them all
//! and then moves them to the live one. So a reader that has caught up never waits for a scan.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::waitlist::{Waiter, Waitlist};
use crate::model::{Message, Selector};
use crate::sync::Wakeup;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Front {
    Live,
    Rescan,
}

pub(super) struct Router {
    /// Per front: its waiters have been matched against every message before this position. Written under the
    /// lock. The rescan front never passes the live one.
    routed: [AtomicU64; 2],
    lists: Mutex<[Waitlist; 2]>,
    rescanning: AtomicBool,
}

impl Router {
    pub fn at(head: u64) -> Self {
        Self { routed: [head.into(), head.into()], lists: Mutex::default(), rescanning: false.into() }
    }

    fn routed(&self, front: Front) -> u64 {
        self.routed[front as usize].load(SeqCst)
    }

    pub fn lags(&self, head: u64) -> bool {
        self.routed(Front::Live) < head || self.rescanning.load(SeqCst)
    }

    pub fn watch(
        self: &Arc<Self>,
        from: u64,
        selector: &Arc<Selector>,
        wakeup: &Arc<Wakeup>,
        rescan: bool,
    ) -> Watch {
        static IDS: AtomicU64 = AtomicU64::new(0);
        let (id, selector, wakeup) = (IDS.fetch_add(1, SeqCst), selector.clone(), wakeup.clone());
        let waiter =
            Arc::new(Waiter { id, from, selector, wakeup, hit: OnceLock::new(), rescanning: false.into() });
        let mut lists = self.lists.lock();
        if from >= self.routed(Front::Live) {
            lists[Front::Live as usize].add(&waiter);
        } else if rescan && !waiter.selector.matches_everything() {
            waiter.rescanning.store(true, SeqCst);
            lists[Front::Rescan as usize].add(&waiter);
            let start =
                if self.rescanning.swap(true, SeqCst) { from.min(self.routed(Front::Rescan)) } else { from };
            self.routed[Front::Rescan as usize].store(start, SeqCst);
        } else {
            drop(lists);
            waiter.hit.get_or_init(|| from);
            waiter.wakeup.wake();
        }
        Watch { router: self.clone(), waiter }
    }

    /// The position from which the front needs messages, if it needs any. With `skip_ahead` it first checks
    /// its whole waitlist, to skip positions that nobody waits for.
    pub fn wants(&self, front: Front, head: u64, skip_ahead: bool) -> Option<u64> {
        let [live, rescan] = &mut *self.lists.lock();
        let (list, end) = match front {
            Front::Live => (&*live, head),
            Front::Rescan if self.rescanning.load(SeqCst) => (&*rescan, self.routed(Front::Live)),
            Front::Rescan => return None,
        };
        let mut routed = self.routed(front);
        if skip_ahead && routed < end && !list.waits_by(routed) {
            routed = list.earliest().unwrap_or(end).min(end);
            self.routed[front as usize].store(routed, SeqCst);
        }
        if front == Front::Rescan && routed == end {
            live.absorb(rescan);
            self.rescanning.store(false, SeqCst);
        }
        (routed < end).then_some(routed)
    }

    /// Routes those of `messages` that are next for the front. The positions in `gone` can no longer be read,
    /// so all readers that waited for one are woken to find that out.
    pub fn show(&self, front: Front, gone: std::ops::Range<u64>, messages: &[Arc<Message>]) {
        let mut woken = Vec::new();
        {
            let list = &mut self.lists.lock()[front as usize];
            let end = if front == Front::Rescan { self.routed(Front::Live) } else { u64::MAX };
            let mut routed = self.routed(front);
            if gone.contains(&routed) {
                list.route_unseen(routed, gone.end.min(end), &mut woken);
                routed = gone.end.min(end);
            }
            for message in messages {
                if message.position == routed && routed < end {
                    list.route(message, &mut woken);
                    routed += 1;
                }
            }
            self.routed[front as usize].store(routed, SeqCst);
        }
        woken.iter().for_each(|waiter| waiter.wakeup.wake());
    }
}

/// A reader's entry on a waitlist, removed when dropped.
pub(crate) struct Watch {
    router: Arc<Router>,
    waiter: Arc<Waiter>,
}

impl Watch {
    /// Moves `position` past the messages that are known not to match.
    pub fn skip(&self, position: u64) -> u64 {
        // A hit is set before its front moves past it, so read the front first and the hit second.
        let routed = self.router.routed(if self.is_rescanning() { Front::Rescan } else { Front::Live });
        let until = self.waiter.hit.get().copied().unwrap_or(routed);
        if position < self.waiter.from { position } else { position.max(until) }
    }

    /// Whether the reader will be woken for the first match at or after `position`.
    pub fn covers(&self, position: u64) -> bool {
        self.waiter.from <= position && self.waiter.hit.get().is_none()
    }

    /// Whether a new message must wait for a rescan before it wakes the reader.
    pub fn is_rescanning(&self) -> bool {
        self.waiter.rescanning.load(SeqCst)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        if self.waiter.hit.get().is_none() {
            self.router.lists.lock().iter_mut().for_each(|list| list.remove(&self.waiter));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Content, Filter, MessageId, Pattern, Timestamp};

    fn messages(first: u64, kinds: &[&str]) -> Vec<Arc<Message>> {
        let message = |(kind, position): (&&str, u64)| {
            let mut content = Content::text(String::new());
            content.kind = kind.to_string();
            Arc::new(Message::new(MessageId(0), position, Timestamp::EPOCH, content, 0))
        };
        kinds.iter().zip(first..).map(message).collect()
    }

    fn watch(router: &Arc<Router>, from: u64, kind: &str) -> (Watch, Arc<Wakeup>) {
        let (filter, wakeup) =
            (Filter { types: Some(vec![Pattern(kind.into())]), ..Filter::default() }, Arc::default());
        (router.watch(from, &Arc::new(Selector::of(&[&filter])), &wakeup, true), wakeup)
    }

    #[test]
    fn a_rescan_delays_nobody_at_the_head_and_ends_there() {
        let router = Arc::new(Router::at(3));
        let ((live, live_wakeup), (old, old_wakeup)) = (watch(&router, 3, "a"), watch(&router, 0, "b"));
        router.show(Front::Live, 0..0, &messages(3, &["x", "a"]));
        assert_eq!((live_wakeup.wake_count(), live.skip(3), old.skip(0)), (1, 4, 0));

        assert_eq!(router.wants(Front::Rescan, 5, true), Some(0));
        router.show(Front::Rescan, 0..0, &messages(0, &["x", "x", "x", "x", "a"]));
        assert_eq!(router.wants(Front::Rescan, 5, true), None);
        assert_eq!(
            (router.lags(5), old.is_rescanning(), old.skip(0), old_wakeup.wake_count()),
            (false, false, 5, 0)
        );
        router.show(Front::Live, 0..0, &messages(5, &["x", "b", "b"]));
        assert_eq!((old_wakeup.wake_count(), old.skip(0)), (1, 6));
    }

    #[test]
    fn a_reader_is_woken_where_messages_were_trimmed_unseen() {
        let router = Arc::new(Router::at(10));
        let (old, wakeup) = watch(&router, 2, "a");
        router.show(Front::Rescan, 2..7, &messages(7, &["x", "x", "x"]));
        assert_eq!((wakeup.wake_count(), old.skip(2)), (1, 2));
    }
}
