//! What the rest of the broker asks the catalog about subscriptions.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Subscriptions;
use super::cohorts::{Cohort, CohortId};
use crate::catalog::Catalog;
use crate::cursor::Cursor;
use crate::log::Feed;
use crate::model::{State, SubscriptionId, Timestamp, TopicId};
use crate::sync::Shard;

pub(crate) enum Presence {
    Loaded(Arc<Cursor>),
    /// It is on disk.
    Idle,
    Absent,
}

/// The unsettled messages of some active subscriptions, as far as they are known without reading the log.
pub(crate) struct Backlog {
    pub feed: Arc<Feed>,
    /// The position of the oldest.
    pub start: u64,
    pub count: u64,
}

impl Cohort {
    /// That of each member, if it has one.
    fn backlog(&self) -> Option<Backlog> {
        let (bounds, position, idle) = (self.feed.bounds(), self.position(), self.idle());
        let (open, start) = idle.open.unwrap_or((0, position));
        let count = open + bounds.head.saturating_sub(position.max(bounds.first));
        (count > 0 && idle.state == State::Active).then(|| Backlog { feed: self.feed.clone(), start, count })
    }
}

impl Subscriptions {
    fn find(&self, id: SubscriptionId) -> Presence {
        match self.cache.get(id) {
            Some(cursor) => {
                cursor.note_use();
                Presence::Loaded(cursor.clone())
            }
            None if self.contains(id) => Presence::Idle,
            None => Presence::Absent,
        }
    }
}

impl Catalog {
    pub fn find(&self, id: SubscriptionId) -> Presence {
        self.maps.read().subscriptions.find(id)
    }

    pub fn find_all(&self, ids: &[SubscriptionId]) -> Vec<Presence> {
        let subscriptions = &self.maps.read().subscriptions;
        ids.iter().map(|id| subscriptions.find(*id)).collect()
    }

    pub fn not_loaded(&self, mut ids: Vec<SubscriptionId>) -> Vec<SubscriptionId> {
        let cache = &self.maps.read().subscriptions.cache;
        ids.retain(|id| cache.get(*id).is_none());
        ids
    }

    pub fn has_subscription(&self, id: SubscriptionId) -> bool {
        self.maps.read().subscriptions.contains(id)
    }

    /// A cursor stays loaded while anyone holds it, or a version of its subscription that it has had.
    pub fn loaded(&self, id: SubscriptionId) -> Option<Arc<Cursor>> {
        self.maps.read().subscriptions.cache.get(id).cloned()
    }

    /// The subscription that has a name with this identity. `Idle` means that it may be on disk.
    pub fn find_named(&self, identity: &str) -> Presence {
        let subscriptions = &self.maps.read().subscriptions;
        match subscriptions.cache.get_named(identity) {
            Some(cursor) => Presence::Loaded(cursor.clone()),
            None if subscriptions.roster.ids().len() > subscriptions.cache.iter().len() => Presence::Idle,
            None => Presence::Absent,
        }
    }

    pub fn all_loaded(&self) -> Vec<Arc<Cursor>> {
        self.maps.read().subscriptions.cache.iter().cloned().collect()
    }

    pub fn loaded_of(&self, topic: TopicId) -> Vec<Arc<Cursor>> {
        self.maps.read().subscriptions.cache.of_topic(topic).cloned().collect()
    }

    pub fn loaded_count(&self) -> usize {
        self.maps.read().subscriptions.cache.iter().len()
    }

    pub fn count_of(&self, topic: TopicId) -> usize {
        self.maps.read().subscriptions.roster.count_of(topic)
    }

    pub fn count_owned_by(&self, project: &str, owner: &str) -> usize {
        self.maps.read().subscriptions.roster.count_owned_by(project, owner)
    }

    pub fn counts_by_state(&self) -> BTreeMap<State, u64> {
        let (subscriptions, mut counts) = (&self.maps.read().subscriptions, BTreeMap::new());
        let loaded = subscriptions.cache.iter().map(|cursor| (cursor.subscription_state(), 1));
        let idle =
            subscriptions.cohorts.iter().map(|cohort| (cohort.idle().state, cohort.members.len() as u64));
        loaded.chain(idle).for_each(|(state, count)| *counts.entry(state).or_default() += count);
        counts
    }

    /// Of consumers, and of the push subscriptions that this node sends to.
    pub fn backlogs(&self) -> Vec<Backlog> {
        let loaded = self.all_loaded().into_iter().filter(|cursor| cursor.active().is_some());
        let mut backlogs: Vec<_> = loaded
            .filter_map(|cursor| {
                let (start, count) = cursor.known_backlog_from()?;
                Some(Backlog { feed: cursor.feed.clone(), start, count })
            })
            .collect();
        let subscriptions = &self.maps.read().subscriptions;
        let sent_to: Vec<_> = Shard::all().map(|shard| subscriptions.leases.may_send(shard)).collect();
        for cohort in subscriptions.cohorts.iter() {
            let Some(each) = cohort.backlog() else { continue };
            let members = if cohort.idle().is_pushed && sent_to.contains(&false) {
                cohort.members.iter().filter(|member| sent_to[usize::from(Shard::of(member.0).0)]).count()
            } else {
                cohort.members.len()
            };
            backlogs.extend((members > 0).then(|| Backlog { count: each.count * members as u64, ..each }));
        }
        backlogs
    }

    /// The active subscriptions whose consumers have messages left to fetch, as far as this node knows.
    pub fn consumers_behind(&self) -> Vec<SubscriptionId> {
        let loaded = self.all_loaded().into_iter().filter(|it| !it.is_pushed() && it.active().is_some());
        let mut ids: Vec<_> = loaded.filter(|it| it.known_backlog() > 0).map(|it| it.key().1).collect();
        let cohorts = &self.maps.read().subscriptions.cohorts;
        let behind = cohorts.iter().filter(|cohort| !cohort.idle().is_pushed && cohort.backlog().is_some());
        ids.extend(behind.flat_map(|cohort| &cohort.members).map(|member| member.0));
        ids
    }

    pub fn milestones_due(&self, now: Timestamp, most: usize) -> Vec<SubscriptionId> {
        self.maps.read().subscriptions.roster.milestones_due(now).take(most).collect()
    }

    /// Saves the topic's cursors that have only skipped filtered messages, if their stored position is before
    /// `position`. Returns false while some have yet to be loaded for that.
    pub fn checkpoint(&self, topic: TopicId, position: u64) -> bool {
        if position == 0 {
            return true;
        }
        self.loaded_of(topic).iter().for_each(|cursor| cursor.checkpoint(position));
        self.checkpoint_idle(topic, position)
    }

    /// As [`Self::checkpoint`], for those that are so far behind `head` that a restart would be slow.
    pub fn checkpoint_far_behind(&self, topic: TopicId, head: u64) {
        const FAR: u64 = 1000;
        // Loading a subscription costs as much as scanning several messages.
        const FAR_PER_IDLE_SUBSCRIPTION: u64 = 10;
        if head > FAR {
            self.loaded_of(topic).iter().for_each(|cursor| cursor.checkpoint(head - FAR));
            let far = FAR.max(FAR_PER_IDLE_SUBSCRIPTION * self.count_of(topic) as u64);
            self.checkpoint_idle(topic, head.saturating_sub(far));
        }
    }

    fn checkpoint_idle(&self, topic: TopicId, position: u64) -> bool {
        let subscriptions = &mut self.maps.write().subscriptions;
        let is_done = subscriptions.cohorts.checkpoint(topic, position);
        subscriptions.announce_due();
        is_done
    }

    /// Has each looked at by a worker, once it has been loaded.
    pub fn wake(&self, ids: impl IntoIterator<Item = SubscriptionId>) {
        for id in ids {
            if let Some(cursor) = self.loaded(id) {
                cursor.wake();
                continue;
            }
            // If it has been loaded meanwhile, that has woken it.
            let subscriptions = &mut self.maps.write().subscriptions;
            if let Some(member) = subscriptions.roster.get(id) {
                subscriptions.cohorts.due.add_subscription(member.topic, id);
                subscriptions.announce_due();
            }
        }
    }

    /// Looks for idle subscriptions with work, after this node has taken over shards or regained contact with
    /// the database.
    pub fn resume_idle(&self) {
        let subscriptions = &mut self.maps.write().subscriptions;
        subscriptions.cohorts.look_again();
        subscriptions.announce_due();
    }

    /// Wakes the idle subscriptions of these shards that were parked here. Another node may have ended their wait.
    pub fn wake_parked(&self, is_gained: impl Fn(Shard) -> bool) {
        let mut parked: Vec<_> = self.maps.read().subscriptions.memories.lock().keys().copied().collect();
        parked.retain(|id| is_gained(Shard::of(*id)));
        self.wake(parked);
    }

    /// Up to `most` idle subscriptions that have work, of topics that are not `busy`, and whether there are more.
    pub fn take_due(&self, most: usize, busy: impl Fn(TopicId) -> bool) -> (Vec<SubscriptionId>, bool) {
        let subscriptions = &mut self.maps.write().subscriptions;
        let ids = subscriptions.cohorts.take_due(most, busy, &subscriptions.leases);
        (ids, !subscriptions.cohorts.due.is_empty())
    }

    /// Waits until [`Self::take_due`] may have more.
    pub async fn more_due(&self) {
        self.signals.due.notified().await;
    }

    /// Makes cohorts due as messages come for them. It never returns.
    pub async fn follow_matches(&self) {
        let (mut matched, mut ids) = (self.signals.matched.lock().await, Vec::new());
        while matched.recv_many(&mut ids, 1000).await > 0 {
            let subscriptions = &mut self.maps.write().subscriptions;
            ids.drain(..).filter_map(CohortId::new).for_each(|id| subscriptions.cohorts.make_due(id));
            subscriptions.announce_due();
        }
    }

    /// Drops the cursors that are idle and not to be kept. Returns how many, and whether it has left a surplus.
    pub async fn evict_surplus(&self) -> (usize, bool) {
        const AT_ONCE: usize = 250;
        while self.maps.write().subscriptions.remove_some() {
            tokio::task::yield_now().await;
        }
        let (surplus, mut count) = (self.maps.write().subscriptions.surplus(), 0);
        for some in surplus.chunks(AT_ONCE) {
            // A load that is under way may have read progress from before a cursor's last save.
            let loading = self.loading.lock().await;
            let evicted: Vec<_> = {
                let subscriptions = &mut self.maps.write().subscriptions;
                some.iter().filter_map(|id| subscriptions.evict(*id)).collect()
            };
            drop(loading);
            count += evicted.len();
            drop(evicted);
            tokio::task::yield_now().await;
        }
        (count, self.maps.read().subscriptions.cache.has_surplus())
    }
}
