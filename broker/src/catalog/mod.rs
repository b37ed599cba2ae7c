//! Every project, key and topic, and the subscriptions that are in use, in memory. Requests are served from this
//! copy. It changes only when the [`Loader`] reads back rows that have been committed.

mod absence;
mod keys;
mod load;
mod set_aside;
mod standing;
mod subscription_row;
mod subscriptions;
mod topic;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Bound;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

pub(crate) use load::Loader;
pub(crate) use set_aside::Row;
use set_aside::SetAside;
pub(crate) use standing::Standing;
pub(crate) use subscriptions::{Backlog, Presence};
use subscriptions::{Signals, Subscriptions};
pub use topic::Topic;

use crate::model::{Key, Project, SubscriptionId, Timestamp, TopicId};
use crate::sync::{Alarms, ShardLeases};

/// Names rows that must be read again.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Change {
    Project(String),
    Key(String),
    Topic(TopicId),
    /// All of them, for a node that may have missed changes. It is never stored.
    Subscriptions,
    Subscription(SubscriptionId),
    /// Dead letters of this subscription wait to be replayed.
    Replay(SubscriptionId),
    /// Stored messages of this topic have been rewritten.
    Messages(TopicId),
    /// A notice has been queued.
    Notices,
    /// A system event has been raised.
    Events,
}

pub(crate) struct Catalog {
    maps: RwLock<Maps>,
    /// Held from reading a row until it is in the maps, so an older read cannot overwrite a newer one.
    loading: tokio::sync::Mutex<()>,
    /// Changes that could not be read back yet.
    deferred: Mutex<BTreeSet<Change>>,
    pub lapsed: standing::Lapsed,
    pub alarms: Alarms,
    pub signals: Arc<Signals>,
}

struct Maps {
    projects: BTreeMap<String, Project>,
    keys: keys::Keys,
    topics: HashMap<TopicId, Arc<Topic>>,
    /// By project, then name.
    names: HashMap<Arc<str>, BTreeMap<Arc<str>, TopicId>>,
    subscriptions: Subscriptions,
    set_aside: SetAside,
    /// How many times all topics have been dropped from memory, and that count at the last reload.
    forgotten: u64,
    reloaded: u64,
}

impl Maps {
    fn remove_topic(&mut self, id: TopicId) {
        let Some(topic) = self.topics.remove(&id) else { return };
        if let Some(names) = self.names.get_mut(&topic.project)
            && names.get(&topic.name) == Some(&id)
        {
            names.remove(&topic.name);
        }
        self.subscriptions.remove_topic(id);
    }
}

impl Catalog {
    /// `capacity` is how many idle subscriptions stay in memory.
    pub fn new(capacity: usize, leases: Arc<ShardLeases>) -> Self {
        let (subscriptions, signals) = Subscriptions::new(capacity, leases);
        let (projects, keys, topics, names, set_aside) = Default::default();
        let maps =
            Maps { projects, keys, topics, names, subscriptions, set_aside, forgotten: 0, reloaded: 0 };
        let (loading, deferred, lapsed, alarms) = Default::default();
        Self { maps: maps.into(), loading, deferred, lapsed, alarms, signals }
    }

    /// Returns once no load that began before this call is under way.
    pub async fn finish_loads(&self) {
        drop(self.loading.lock().await);
    }

    pub fn project(&self, name: &str) -> Option<Project> {
        self.maps.read().projects.get(name).cloned()
    }

    pub fn projects(&self) -> Vec<Project> {
        self.maps.read().projects.values().cloned().collect()
    }

    pub fn key(&self, id: &str) -> Option<Arc<Key>> {
        self.maps.read().keys.by_id().get(id).cloned()
    }

    pub fn keys(&self) -> Vec<Arc<Key>> {
        self.maps.read().keys.by_id().values().cloned().collect()
    }

    /// The first `most` that are `wanted` after a time of creation and an id, of one project or of all.
    pub fn key_page(
        &self,
        project: Option<&str>,
        after: Option<(Timestamp, &str)>,
        most: usize,
        wanted: impl Fn(&Key) -> bool,
    ) -> Vec<Arc<Key>> {
        self.maps.read().keys.after(project, after).filter(|key| wanted(key)).take(most).cloned().collect()
    }

    pub fn topic(&self, project: &str, name: &str) -> Option<Arc<Topic>> {
        let maps = self.maps.read();
        maps.topics.get(maps.names.get(project)?.get(name)?).cloned()
    }

    pub fn topic_by_id(&self, id: TopicId) -> Option<Arc<Topic>> {
        self.maps.read().topics.get(&id).cloned()
    }

    /// The first `most` of a project's topics whose names are `wanted` and sort after `after`.
    pub fn topic_page(
        &self,
        project: &str,
        after: &str,
        most: usize,
        wanted: impl Fn(&str) -> bool,
    ) -> Vec<Arc<Topic>> {
        let (maps, range) = (self.maps.read(), (Bound::Excluded(after), Bound::Unbounded));
        let onward = maps.names.get(project).into_iter().flat_map(|names| names.range::<str, _>(range));
        let named = onward.filter(|(name, _)| wanted(name));
        named.filter_map(|(_, id)| maps.topics.get(id).cloned()).take(most).collect()
    }

    /// A project's topics whose names start with `prefix`.
    pub fn topics_from(&self, project: &str, prefix: &str) -> Vec<Arc<Topic>> {
        let maps = self.maps.read();
        let onward =
            maps.names.get(project).into_iter().flat_map(|names| names.range(Arc::<str>::from(prefix)..));
        let named = onward.take_while(|(name, _)| name.starts_with(prefix));
        named.filter_map(|(_, id)| maps.topics.get(id).cloned()).collect()
    }

    pub fn topic_count(&self, project: &str) -> usize {
        self.maps.read().names.get(project).map_or(0, BTreeMap::len)
    }

    pub fn all_topics(&self) -> Vec<Arc<Topic>> {
        self.maps.read().topics.values().cloned().collect()
    }

    pub fn defer(&self, changes: Vec<Change>) {
        self.deferred.lock().extend(changes);
    }

    pub fn take_deferred(&self) -> Vec<Change> {
        std::mem::take(&mut *self.deferred.lock()).into_iter().collect()
    }
}
