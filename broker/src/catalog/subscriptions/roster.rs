//! The few bytes that are kept for every subscription, and the counts that follow from them.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::cohorts::CohortId;
use crate::catalog::Topic;
use crate::model::{SubscriptionId, Timestamp, TopicId};

/// Where a subscription is filed while it is not in memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Filed {
    pub cohort: CohortId,
    /// The lowest bits of the version of its row of progress.
    pub version: u32,
}

pub(super) struct Member {
    pub topic: TopicId,
    owner: Arc<str>,
    /// When it is next due a reminder, expiry or removal.
    milestone: Timestamp,
    /// None while it is loaded.
    pub filed: Option<Filed>,
}

/// Trees, because a hash table of this size would stall every reader each time that it grows.
#[derive(Default)]
pub(super) struct Roster {
    members: BTreeMap<SubscriptionId, Member>,
    /// Each topic's project, and its number of subscriptions.
    topics: HashMap<TopicId, (Arc<str>, usize)>,
    /// How many subscriptions there are, by project and owner.
    owned: HashMap<Arc<str>, BTreeMap<Arc<str>, usize>>,
    milestones: BTreeSet<(Timestamp, SubscriptionId)>,
}

impl Roster {
    pub fn get(&self, id: SubscriptionId) -> Option<&Member> {
        self.members.get(&id)
    }

    pub fn ids(&self) -> impl ExactSizeIterator<Item = SubscriptionId> {
        self.members.keys().copied()
    }

    /// Adds or updates a subscription, whose topic and owner never change. Returns where it had been filed.
    pub fn put(
        &mut self,
        id: SubscriptionId,
        topic: &Topic,
        owner: &str,
        milestone: Option<Timestamp>,
        filed: Option<Filed>,
    ) -> Option<Filed> {
        let member = match self.members.entry(id) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => {
                self.topics.entry(topic.id).or_insert_with(|| (topic.project.clone(), 0)).1 += 1;
                let owners = self.owned.entry(topic.project.clone()).or_default();
                let owner =
                    owners.get_key_value(owner).map_or_else(|| owner.into(), |(known, _)| known.clone());
                *owners.entry(owner.clone()).or_default() += 1;
                place.insert(Member { topic: topic.id, owner, milestone: Timestamp::NEVER, filed: None })
            }
        };
        let before = std::mem::replace(&mut member.milestone, milestone.unwrap_or(Timestamp::NEVER));
        if before != member.milestone {
            self.milestones.remove(&(before, id));
            self.milestones.extend(milestone.map(|at| (at, id)));
        }
        std::mem::replace(&mut member.filed, filed)
    }

    pub fn file(&mut self, id: SubscriptionId, filed: Filed) {
        self.members.entry(id).and_modify(|member| member.filed = Some(filed));
    }

    pub fn remove(&mut self, id: SubscriptionId) -> Option<Member> {
        let member = self.members.remove(&id)?;
        self.milestones.remove(&(member.milestone, id));
        let (project, count) = self.topics.get_mut(&member.topic)?;
        let owners = self.owned.get_mut(project)?;
        if let Some((owner, owned @ 2..)) = owners.remove_entry(&member.owner) {
            owners.insert(owner, owned - 1);
        } else if owners.is_empty() {
            self.owned.remove(project);
        }
        *count -= 1;
        if *count == 0 {
            self.topics.remove(&member.topic);
        }
        Some(member)
    }

    pub fn count_of(&self, topic: TopicId) -> usize {
        self.topics.get(&topic).map_or(0, |(_, count)| *count)
    }

    pub fn count_owned_by(&self, project: &str, owner: &str) -> usize {
        self.owned.get(project).and_then(|owners| owners.get(owner)).copied().unwrap_or(0)
    }

    pub fn milestones_due(&self, now: Timestamp) -> impl Iterator<Item = SubscriptionId> {
        self.milestones.iter().take_while(move |(at, _)| *at <= now).map(|(_, id)| *id)
    }
}
