//! Bounds how many of a topic's workers are sending or waiting to. The others wait as ids, and hold no memory.
//!
//! The limit is per lane: one topic's subscriptions that have the same host or provider, health and
//! priority. So those that wait for a dead host keep no others from starting. Over all hosts the limit is higher.

use std::collections::{BTreeSet, HashMap};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;
use std::time::Duration;

use belfry_broker::{Broker, Health, Priority, SubscriptionId, TopicId};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::send::Route;
use crate::provider::ProviderQueue;

/// A lane has several workers for each send that its host may have in flight, so that one is always ready.
const WORKERS_PER_SEND: usize = 4;
/// How long a worker that always has more to send keeps its slot while others wait.
const TURN: Duration = Duration::from_secs(1);
/// One that is woken may have nothing left to send, and then passes its turn to nobody.
const REFILL_INTERVAL: Duration = Duration::from_millis(100);

/// With no destination, it is for all of them.
type LaneKey = ((TopicId, Health, Priority), Option<usize>);

#[derive(Default)]
struct Lane {
    workers: usize,
    waiting: BTreeSet<SubscriptionId>,
    /// Those that wait take turns in the order of their ids.
    last_woken: Option<SubscriptionId>,
    /// It counts those that wait as part of its queue.
    provider: Option<Arc<ProviderQueue>>,
}

impl Lane {
    fn add(&mut self, id: SubscriptionId) {
        if self.waiting.insert(id) {
            self.provider.iter().for_each(|provider| provider.count_outside(1));
        }
    }

    fn remove(&mut self, id: SubscriptionId) {
        if self.waiting.remove(&id) {
            self.provider.iter().for_each(|provider| provider.count_outside(-1));
        }
    }

    fn pop(&mut self) -> Option<SubscriptionId> {
        let later = self.waiting.range((self.last_woken.map_or(Unbounded, Excluded), Unbounded));
        let id = *later.chain(&self.waiting).next()?;
        self.last_woken = Some(id);
        self.remove(id);
        Some(id)
    }

    fn is_unused(&self) -> bool {
        self.workers == 0 && self.waiting.is_empty()
    }
}

struct Lanes {
    by_key: HashMap<LaneKey, Lane>,
    per_lane: usize,
    per_topic: usize,
}

impl Lanes {
    /// Takes a place in the lane and in its topic, or else joins those that wait.
    fn enter(&mut self, key: LaneKey, id: SubscriptionId, provider: Option<&Arc<ProviderQueue>>) -> bool {
        let keys = [(key, self.per_lane), ((key.0, None), self.per_topic)];
        let is_full =
            |(key, most): &&(LaneKey, usize)| self.by_key.get(key).is_some_and(|it| it.workers >= *most);
        if let Some(lane) = keys.iter().find(is_full).and_then(|(full, _)| self.by_key.get_mut(full)) {
            lane.add(id);
            return false;
        }
        for (key, _) in keys {
            let provider = || provider.filter(|_| key.1.is_some()).cloned();
            let lane =
                self.by_key.entry(key).or_insert_with(|| Lane { provider: provider(), ..Lane::default() });
            lane.workers += 1;
            lane.remove(id);
        }
        true
    }

    /// Gives a place back, and returns who is next for it.
    fn leave(&mut self, key: LaneKey) -> Option<SubscriptionId> {
        let lane = self.by_key.get_mut(&key)?;
        lane.workers -= 1;
        let next = lane.pop();
        if lane.is_unused() {
            self.by_key.remove(&key);
        }
        next
    }

    /// Who is next for each free place, and whether any still wait.
    fn refill(&mut self) -> (Vec<SubscriptionId>, bool) {
        let (mut next, mut has_more) = (Vec::new(), false);
        self.by_key.retain(|key, lane| {
            let free =
                if key.1.is_some() { self.per_lane } else { self.per_topic }.saturating_sub(lane.workers);
            next.extend(std::iter::from_fn(|| lane.pop()).take(free));
            has_more |= !lane.waiting.is_empty();
            !lane.is_unused()
        });
        (next, has_more)
    }
}

pub(super) struct Admission {
    lanes: Mutex<Lanes>,
    someone_waits: Notify,
    broker: Broker,
}

impl Admission {
    pub fn new(broker: Broker, max_in_flight: usize, per_host: usize) -> Arc<Self> {
        let per_lane = per_host.saturating_mul(WORKERS_PER_SEND).max(1);
        let per_topic = max_in_flight.max(per_lane.saturating_mul(WORKERS_PER_SEND));
        let lanes = Lanes { by_key: HashMap::new(), per_lane, per_topic }.into();
        Arc::new(Self { lanes, someone_waits: Notify::new(), broker })
    }

    /// None if there is no room. The subscription is then woken when there may be.
    pub fn enter(self: &Arc<Self>, route: &Route, health: Health) -> Option<Slot> {
        let (subscription, provider) = (route.subscription(), route.destination.queue.as_ref());
        let destination = provider.map_or_else(|| route.limits.host_key(), |queue| Arc::as_ptr(queue).addr());
        // Only providers have a queue in which priority counts.
        let priority = provider.map(|_| route.cursor.next_priority()).unwrap_or_default();
        let key = ((subscription.topic_id, health, priority), Some(destination));
        if !self.lanes.lock().enter(key, subscription.id, provider) {
            self.someone_waits.notify_one();
            return None;
        }
        Some(Slot { admission: self.clone(), key, since: Instant::now(), requeue: None })
    }

    pub async fn run(&self) {
        loop {
            self.someone_waits.notified().await;
            let mut has_more = true;
            while has_more {
                tokio::time::sleep(REFILL_INTERVAL).await;
                let next;
                (next, has_more) = self.lanes.lock().refill();
                next.into_iter().for_each(|id| self.broker.wake(id));
            }
        }
    }
}

/// Lets a worker send, and wait to. Dropping it wakes the next.
pub(super) struct Slot {
    admission: Arc<Admission>,
    key: LaneKey,
    since: Instant,
    requeue: Option<SubscriptionId>,
}

impl Slot {
    fn keys(&self) -> [LaneKey; 2] {
        [self.key, (self.key.0, None)]
    }

    /// Whether its turn is over, and others wait.
    pub fn is_overdue(&mut self, now: Instant) -> bool {
        if now < self.since + TURN {
            return false;
        }
        let (keys, lanes) = (self.keys(), self.admission.lanes.lock());
        let is_wanted =
            keys.iter().any(|key| lanes.by_key.get(key).is_some_and(|lane| !lane.waiting.is_empty()));
        if !is_wanted {
            self.since = now;
        }
        is_wanted
    }

    /// Gives the place to the next, and waits for another turn.
    pub fn give_way(mut self, id: SubscriptionId) {
        self.requeue = Some(id);
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let Admission { lanes, someone_waits, broker } = &*self.admission;
        let mut lanes = lanes.lock();
        let next = self.keys().map(|key| lanes.leave(key));
        if let Some(id) = self.requeue {
            lanes.by_key.entry(self.key).or_default().add(id);
            someone_waits.notify_one();
        }
        drop(lanes);
        next.into_iter().flatten().for_each(|id| broker.wake(id));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_lane_keeps_only_its_own_waiting_and_forgets_nobody() {
        let mut lanes = Lanes { by_key: HashMap::new(), per_lane: 1, per_topic: 2 };
        let key = |topic, host| ((TopicId(topic), Health::Untried, Priority::Normal), Some(host));
        let entered = [(1, 1, 1), (1, 1, 3), (1, 1, 2), (1, 1, 2), (1, 2, 4), (1, 3, 5), (2, 1, 6)]
            .map(|(topic, host, id)| lanes.enter(key(topic, host), SubscriptionId(id), None));
        assert_eq!(entered, [true, false, false, false, true, false, true]);
        assert_eq!(lanes.refill(), (vec![], true));

        let next = [key(1, 1), (key(1, 1).0, None)].map(|key| lanes.leave(key));
        assert_eq!(next, [2, 5].map(|id| Some(SubscriptionId(id))));
        // Neither of them comes.
        assert_eq!(lanes.refill(), (vec![SubscriptionId(3)], false));
        assert!(!lanes.by_key.contains_key(&key(1, 1)));
    }
}
