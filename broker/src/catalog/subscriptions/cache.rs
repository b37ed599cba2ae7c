//! The cursors that are in memory, and which of them to drop.

use std::collections::{BTreeSet, HashMap};
use std::ops::Bound::{Excluded, Unbounded};
use std::ops::RangeInclusive;
use std::sync::Arc;

use crate::cursor::Cursor;
use crate::model::{Subscription, SubscriptionId, TopicId};

/// A topic may fill this part of the cache. A larger one would flush out all the others with each message.
const TOPIC_SHARE: usize = 10;

pub(super) struct Cache {
    capacity: usize,
    cursors: HashMap<SubscriptionId, Arc<Cursor>>,
    /// Those that stay while there is room, by topic.
    kept: BTreeSet<(TopicId, SubscriptionId)>,
    /// Those that go as soon as they are idle.
    transient: BTreeSet<(TopicId, SubscriptionId)>,
    /// Those that have a name, by their identity.
    named: HashMap<Arc<str>, SubscriptionId>,
    /// The last of `kept` that was considered for eviction.
    hand: Option<(TopicId, SubscriptionId)>,
}

fn name_of(subscription: &Subscription) -> Option<&Arc<str>> {
    subscription.identity.as_ref().filter(|_| subscription.name.is_some())
}

fn all_of(topic: TopicId) -> RangeInclusive<(TopicId, SubscriptionId)> {
    (topic, SubscriptionId(0))..=(topic, SubscriptionId(u128::MAX))
}

impl Cache {
    pub fn new(capacity: usize) -> Self {
        let (cursors, kept, transient, named, hand) = Default::default();
        Self { capacity, cursors, kept, transient, named, hand }
    }

    pub fn get(&self, id: SubscriptionId) -> Option<&Arc<Cursor>> {
        self.cursors.get(&id)
    }

    pub fn get_named(&self, identity: &str) -> Option<&Arc<Cursor>> {
        self.get(*self.named.get(identity)?)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<Cursor>> {
        self.cursors.values()
    }

    pub fn of_topic(&self, topic: TopicId) -> impl Iterator<Item = &Arc<Cursor>> {
        let range = all_of(topic);
        self.kept.range(range.clone()).chain(self.transient.range(range)).filter_map(|(_, id)| self.get(*id))
    }

    /// `topic_size` is how many subscriptions its topic has.
    pub fn insert(&mut self, cursor: Arc<Cursor>, topic_size: usize) {
        let key @ (_, id) = cursor.key();
        if topic_size == self.most_per_topic() + 1 {
            self.stop_keeping(key.0);
        }
        // A consumer comes back for more at once, whatever the size of its topic.
        if cursor.is_pushed() && topic_size > self.most_per_topic() {
            cursor.set_transient();
            self.transient.insert(key);
        } else {
            self.kept.insert(key);
        }
        self.add_name(&cursor.subscription());
        self.cursors.insert(id, cursor);
    }

    pub fn most_per_topic(&self) -> usize {
        self.capacity / TOPIC_SHARE
    }

    /// For a topic that has just become large.
    fn stop_keeping(&mut self, topic: TopicId) {
        let is_pushed = |(_, id): &(TopicId, SubscriptionId)| {
            self.cursors
                .get(id)
                .filter(|cursor| cursor.is_pushed())
                .inspect(|cursor| cursor.set_transient())
                .is_some()
        };
        self.transient.extend(self.kept.extract_if(all_of(topic), is_pushed));
    }

    pub fn remove(&mut self, id: SubscriptionId) -> Option<Arc<Cursor>> {
        let cursor = self.cursors.remove(&id)?;
        if cursor.is_transient() { &mut self.transient } else { &mut self.kept }.remove(&cursor.key());
        self.remove_name(&cursor.subscription());
        Some(cursor)
    }

    pub fn add_name(&mut self, subscription: &Subscription) {
        self.named.extend(name_of(subscription).map(|identity| (identity.clone(), subscription.id)));
    }

    pub fn remove_name(&mut self, subscription: &Subscription) {
        if let Some(identity) =
            name_of(subscription).filter(|it| self.named.get(*it) == Some(&subscription.id))
        {
            self.named.remove(identity);
        }
    }

    pub fn has_surplus(&self) -> bool {
        !self.transient.is_empty() || self.kept.len() > self.capacity
    }

    /// Those to drop if they are idle. Of those that are kept, one that was used gets a second chance.
    pub fn surplus(&mut self) -> Vec<SubscriptionId> {
        let is_unused =
            |id: &SubscriptionId| self.cursors.get(id).is_some_and(|it| Arc::strong_count(it) == 1);
        let mut ids: Vec<_> = self.transient.iter().map(|(_, id)| *id).filter(is_unused).collect();
        let excess = self.kept.len().saturating_sub(self.capacity);
        let later = self.kept.range((self.hand.map_or(Unbounded, Excluded), Unbounded));
        let examined = later.chain(&self.kept).take(self.kept.len().min(4 * excess));
        let unused = examined.filter(|key| {
            self.hand = Some(**key);
            self.cursors
                .get(&key.1)
                .is_some_and(|cursor| !cursor.take_use() && Arc::strong_count(cursor) == 1)
        });
        ids.extend(unused.take(excess).map(|(_, id)| *id));
        ids
    }
}
