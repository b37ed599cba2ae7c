//! The subscriptions that are not in memory, in cohorts: those of one topic that wait for the same thing.
//!
//! A cohort watches the log for all its members. So a publish wakes a million of them at the price of one, and they
//! are then loaded as there is room.

use std::collections::{BTreeSet, HashMap};
use std::num::NonZeroU64;
use std::sync::Arc;

use tokio::sync::mpsc;

use super::due::Due;
use crate::cursor::IdleState;
use crate::log::{Feed, Watch};
use crate::model::{InBlockOrder, SubscriptionId, TopicId};
use crate::sync::{Shard, ShardLeases, Wakeup};

pub(super) type CohortId = NonZeroU64;

#[derive(PartialEq, Eq, Hash)]
struct Key {
    topic: TopicId,
    idle: IdleState,
    /// None for those that had reached the end of the log.
    behind_at: Option<u64>,
}

pub(super) struct Cohort {
    key: Arc<Key>,
    pub feed: Arc<Feed>,
    /// No member's position was before this when it joined.
    from: u64,
    watch: Option<Watch>,
    pub members: BTreeSet<InBlockOrder>,
    /// No member's saved position is before this.
    oldest_saved: u64,
    pub needs_checkpoint: bool,
    /// Its members are to be loaded. Those that stay are in other nodes' shards.
    is_due: bool,
    /// How far the loading has come, while it is under way.
    next: Option<InBlockOrder>,
}

impl Cohort {
    pub fn idle(&self) -> &IdleState {
        &self.key.idle
    }

    /// No message from `from` until this is for its members.
    pub fn position(&self) -> u64 {
        self.watch.as_ref().map_or(self.from, |watch| watch.skip(self.from))
    }

    /// Whether it is sure to notice the first match at or after `position`.
    fn covers(&self, position: u64) -> bool {
        self.from <= position && self.watch.as_ref().is_none_or(|watch| watch.covers(position))
    }

    /// Adds the next members that this node may send to, until there are `most`.
    fn take_next(&mut self, ids: &mut Vec<SubscriptionId>, most: usize, leases: &ShardLeases) {
        while let Some(from) = self.next.take() {
            for member in self.members.range(from..) {
                if !leases.may_send(Shard::of(member.0)) {
                    self.next = member.next_shard();
                    break;
                }
                if ids.len() >= most {
                    self.next = Some(*member);
                    return;
                }
                ids.push(member.0);
            }
        }
    }
}

pub(super) struct Cohorts {
    all: HashMap<CohortId, Cohort>,
    by_topic: BTreeSet<(TopicId, CohortId)>,
    /// The cohort that takes new members, for each key.
    open: HashMap<Arc<Key>, CohortId>,
    next_id: CohortId,
    /// Gets a cohort's id once, when a message for it comes.
    matched: mpsc::UnboundedSender<u64>,
    pub due: Due,
}

impl Cohorts {
    pub fn new(matched: mpsc::UnboundedSender<u64>) -> Self {
        let (all, by_topic, open, due) = Default::default();
        Self { all, by_topic, open, next_id: CohortId::MIN, matched, due }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Cohort> {
        self.all.values()
    }

    pub fn get(&self, id: CohortId) -> Option<&Cohort> {
        self.all.get(&id)
    }

    pub fn ids_of(&self, topic: TopicId) -> Vec<CohortId> {
        self.by_topic.range((topic, CohortId::MIN)..=(topic, CohortId::MAX)).map(|(_, id)| *id).collect()
    }

    /// `saved` is the position that a restart would find.
    pub fn join(
        &mut self,
        member: SubscriptionId,
        feed: &Arc<Feed>,
        idle: IdleState,
        (position, saved): (u64, u64),
        leases: &ShardLeases,
    ) -> CohortId {
        let key = Key { topic: feed.topic, idle, behind_at: (position < feed.head()).then_some(position) };
        let fits = |id: &CohortId| {
            let cohort = self.all.get(id).filter(|cohort| Arc::ptr_eq(&cohort.feed, feed));
            cohort.is_some_and(|cohort| key.behind_at.is_some() || cohort.covers(position))
        };
        let id = match self.open.get(&key).copied().filter(fits) {
            Some(id) => id,
            None => self.found(key, feed, position),
        };
        if let Some(cohort) = self.all.get_mut(&id) {
            cohort.members.insert(InBlockOrder(member));
            cohort.oldest_saved = cohort.oldest_saved.min(saved);
            let is_passed = cohort.is_due && cohort.next.is_none_or(|next| InBlockOrder(member) < next);
            if is_passed && leases.may_send(Shard::of(member)) {
                self.due.add_subscription(feed.topic, member);
            }
        }
        id
    }

    fn found(&mut self, key: Key, feed: &Arc<Feed>, from: u64) -> CohortId {
        let (id, key) = (self.next_id, Arc::new(key));
        self.next_id = id.saturating_add(1);
        let wakeup =
            if key.idle.wakes { Wakeup::sending(id.get(), self.matched.clone()) } else { Wakeup::default() };
        let watch =
            key.idle.is_confirmed.then(|| feed.watch(from, &key.idle.selector, &Arc::new(wakeup), true));
        let cohort = Cohort {
            key: key.clone(),
            feed: feed.clone(),
            from,
            watch,
            members: BTreeSet::new(),
            oldest_saved: u64::MAX,
            needs_checkpoint: false,
            is_due: false,
            next: None,
        };
        self.all.insert(id, cohort);
        self.by_topic.insert((key.topic, id));
        if key.idle.is_due {
            self.make_due(id);
        }
        self.open.insert(key, id);
        id
    }

    pub fn leave(&mut self, id: CohortId, member: SubscriptionId) {
        let Some(cohort) = self.all.get_mut(&id) else { return };
        cohort.members.remove(&InBlockOrder(member));
        if cohort.members.is_empty() {
            self.by_topic.remove(&(cohort.key.topic, id));
            self.close(id);
            self.all.remove(&id);
        }
    }

    /// It takes no more members.
    fn close(&mut self, id: CohortId) {
        if let Some(cohort) = self.all.get(&id).filter(|cohort| self.open.get(&cohort.key) == Some(&id)) {
            self.open.remove(&cohort.key);
        }
    }

    /// Has its members loaded, from the first.
    pub fn make_due(&mut self, id: CohortId) {
        let Some(cohort) = self.all.get_mut(&id) else { return };
        cohort.is_due = true;
        if cohort.next.replace(InBlockOrder::FIRST).is_none() {
            self.due.add_cohort(cohort.key.topic, id);
        }
    }

    /// For when this node may send to more shards than before.
    pub fn look_again(&mut self) {
        let due: Vec<_> = self.all.iter().filter(|(_, cohort)| cohort.is_due).map(|(id, _)| *id).collect();
        due.into_iter().for_each(|id| self.make_due(id));
    }

    /// Has those members loaded and saved that have skipped messages, and whose saved position is `before` this.
    /// Returns whether all have been loaded.
    pub fn checkpoint(&mut self, topic: TopicId, before: u64) -> bool {
        let mut is_done = true;
        for id in self.ids_of(topic) {
            let Some(cohort) = self.all.get_mut(&id) else { continue };
            if cohort.needs_checkpoint {
                is_done &= cohort.next.is_none();
            } else if cohort.watch.as_ref().is_some_and(Watch::is_rescanning) && cohort.position() < before {
                // What it may skip is not known yet.
                is_done &= !cohort.covers(cohort.from);
            }
            if !cohort.needs_checkpoint && cohort.oldest_saved < before.min(cohort.position()) {
                (cohort.needs_checkpoint, is_done) = (true, false);
                self.close(id);
                self.make_due(id);
            }
        }
        is_done
    }

    /// Up to `most` subscriptions to load, of topics that are not `busy`.
    pub fn take_due(
        &mut self,
        most: usize,
        busy: impl Fn(TopicId) -> bool,
        leases: &ShardLeases,
    ) -> Vec<SubscriptionId> {
        self.due.take(most, busy, |id, ids| {
            self.all.get_mut(&id).is_none_or(|cohort| {
                cohort.take_next(ids, most, leases);
                cohort.next.is_none()
            })
        })
    }
}
