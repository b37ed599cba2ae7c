//! All subscriptions. Each is on the roster, and is either loaded, with a cursor in the cache, or idle, on
//! disk and in a cohort.

mod cache;
mod cohorts;
mod due;
mod queries;
mod roster;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};

use cache::Cache;
use cohorts::{CohortId, Cohorts};
pub(crate) use queries::{Backlog, Presence};
use roster::{Filed, Roster};

use super::Topic;
use crate::cursor::{Cursor, Evicted, IdleState, KeptMemory, Resume};
use crate::model::{InBlockOrder, Subscription, SubscriptionId, Timestamp, TopicId};
use crate::sync::ShardLeases;

/// How many members and emptied cohorts of removed topics are dropped under one lock.
const REMOVED_AT_ONCE: usize = 2000;

/// What tells the tasks that load and evict subscriptions that they have work.
pub(crate) struct Signals {
    matched: tokio::sync::Mutex<mpsc::UnboundedReceiver<u64>>,
    due: Notify,
    pub surplus: Notify,
}

/// A subscription that is filed without having been loaded.
pub(super) struct Summary<'a> {
    pub id: SubscriptionId,
    pub owner: &'a str,
    pub milestone: Option<Timestamp>,
    pub idle: IdleState,
    pub version: i64,
    pub cursor: u64,
}

pub(super) struct Subscriptions {
    roster: Roster,
    cache: Cache,
    cohorts: Cohorts,
    /// What parked workers have left. The lock only makes it shareable.
    memories: Mutex<BTreeMap<SubscriptionId, KeptMemory>>,
    /// The cohorts of removed topics, whose members are still on the roster.
    removed: Vec<CohortId>,
    leases: Arc<ShardLeases>,
    signals: Arc<Signals>,
}

impl Subscriptions {
    pub fn new(capacity: usize, leases: Arc<ShardLeases>) -> (Self, Arc<Signals>) {
        let (sender, matched) = mpsc::unbounded_channel();
        let signals =
            Arc::new(Signals { matched: matched.into(), due: Notify::new(), surplus: Notify::new() });
        let (roster, memories, removed) = Default::default();
        let (cache, cohorts) = (Cache::new(capacity), Cohorts::new(sender));
        (Self { roster, cache, cohorts, memories, removed, leases, signals: signals.clone() }, signals)
    }

    /// This many stay in memory even if they are all of one topic.
    pub fn sure_capacity(&self) -> usize {
        self.cache.most_per_topic()
    }

    pub fn loaded(&self, id: SubscriptionId) -> Option<&Arc<Cursor>> {
        self.cache.get(id)
    }

    pub fn all_loaded(&self) -> impl Iterator<Item = &Arc<Cursor>> {
        self.cache.iter()
    }

    pub fn ids(&self) -> impl Iterator<Item = SubscriptionId> {
        self.roster.ids()
    }

    pub fn ids_of(&self, topic: TopicId) -> Vec<SubscriptionId> {
        let cohorts = self.cohorts.ids_of(topic).into_iter().filter_map(|id| self.cohorts.get(id));
        let idle = cohorts.flat_map(|cohort| &cohort.members).map(|member| member.0);
        idle.chain(self.cache.of_topic(topic).map(|cursor| cursor.key().1)).collect()
    }

    pub fn contains(&self, id: SubscriptionId) -> bool {
        self.roster.get(id).is_some()
    }

    /// Adds a cursor that is not started yet. Returns whether its subscription was idle until now.
    pub fn insert(&mut self, cursor: &Arc<Cursor>, topic: &Topic) -> bool {
        let subscription = cursor.subscription();
        let id = subscription.id;
        let filed = self.roster.put(id, topic, &subscription.owner, subscription.next_milestone(), None);
        if let Some(Filed { cohort, version }) = filed {
            let memory = self.memories.get_mut().remove(&id);
            // After a fail-over the topic has a new feed, and what the old one had seen is void.
            if let Some(cohort) = self.cohorts.get(cohort).filter(|it| Arc::ptr_eq(&it.feed, &topic.feed)) {
                let IdleState { selector, has_replays, .. } = cohort.idle().clone();
                let (position, needs_checkpoint) = (cohort.position(), cohort.needs_checkpoint);
                cursor.resume_from(Resume {
                    version,
                    selector,
                    position,
                    needs_checkpoint,
                    has_replays,
                    memory,
                });
            }
            self.cohorts.leave(cohort, id);
        }
        self.cache.insert(cursor.clone(), self.roster.count_of(topic.id));
        if self.cache.has_surplus() {
            self.signals.surplus.notify_one();
        }
        filed.is_some()
    }

    /// For a loaded subscription that has changed.
    pub fn update(&mut self, before: &Subscription, after: &Subscription, topic: &Topic) {
        self.roster.put(after.id, topic, &after.owner, after.next_milestone(), None);
        self.cache.remove_name(before);
        self.cache.add_name(after);
    }

    /// For a subscription that is not loaded.
    pub fn file(&mut self, Summary { id, owner, milestone, idle, version, cursor }: Summary, topic: &Topic) {
        let cohort = self.cohorts.join(id, &topic.feed, idle, (cursor, cursor), &self.leases);
        let before =
            self.roster.put(id, topic, owner, milestone, Some(Filed { cohort, version: version as u32 }));
        if let Some(before) = before.filter(|before| before.cohort != cohort) {
            self.cohorts.leave(before.cohort, id);
        }
        self.announce_due();
    }

    pub fn surplus(&mut self) -> Vec<SubscriptionId> {
        self.cache.surplus()
    }

    /// Files the subscription if its cursor is idle, and returns that for the caller to drop.
    pub fn evict(&mut self, id: SubscriptionId) -> Option<Arc<Cursor>> {
        let Evicted { idle, position, version, saved_cursor, memory } = self.cache.get(id)?.evict()?;
        let cursor = self.cache.remove(id)?;
        let cohort = self.cohorts.join(id, &cursor.feed, idle, (position, saved_cursor), &self.leases);
        self.roster.file(id, Filed { cohort, version: version as u32 });
        self.memories.get_mut().extend(memory.map(|memory| (id, memory)));
        self.announce_due();
        Some(cursor)
    }

    pub fn remove(&mut self, id: SubscriptionId) {
        if let Some(filed) = self.roster.remove(id).and_then(|member| member.filed) {
            self.cohorts.leave(filed.cohort, id);
            self.memories.get_mut().remove(&id);
        } else if let Some(cursor) = self.cache.remove(id) {
            cursor.remove();
        }
    }

    /// Nothing is sent to its subscriptions from here on. If it has many, they leave the roster later.
    pub fn remove_topic(&mut self, topic: TopicId) {
        for id in self.cache.of_topic(topic).map(|cursor| cursor.key().1).collect::<Vec<_>>() {
            self.remove(id);
        }
        self.removed.extend(self.cohorts.ids_of(topic));
        if self.roster.count_of(topic) > 0 && self.remove_some() {
            self.signals.surplus.notify_one();
        }
    }

    /// Takes some members of removed topics off the roster. Returns whether there are more.
    pub fn remove_some(&mut self) -> bool {
        for _ in 0..REMOVED_AT_ONCE {
            let Some(&cohort) = self.removed.last() else { return false };
            match self.cohorts.get(cohort).and_then(|cohort| cohort.members.first()) {
                Some(&InBlockOrder(id)) => self.remove(id),
                None => _ = self.removed.pop(),
            }
        }
        true
    }

    fn announce_due(&self) {
        if !self.cohorts.due.is_empty() {
            self.signals.due.notify_one();
        }
    }
}
