//! The subscriptions that wait to be loaded. Topics take turns, so a large one delays no other.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound::{Excluded, Unbounded};

use super::cohorts::CohortId;
use crate::model::{SubscriptionId, TopicId};

#[derive(Default)]
struct OfTopic {
    subscriptions: VecDeque<SubscriptionId>,
    cohorts: VecDeque<CohortId>,
}

#[derive(Default)]
pub(super) struct Due {
    topics: BTreeMap<TopicId, OfTopic>,
    last_served: Option<TopicId>,
}

impl Due {
    pub fn is_empty(&self) -> bool {
        self.topics.is_empty()
    }

    pub fn add_subscription(&mut self, topic: TopicId, id: SubscriptionId) {
        self.topics.entry(topic).or_default().subscriptions.push_back(id);
    }

    pub fn add_cohort(&mut self, topic: TopicId, id: CohortId) {
        self.topics.entry(topic).or_default().cohorts.push_back(id);
    }

    /// `take_members` adds some of a cohort's members to the list, and returns whether those were the last.
    pub fn take(
        &mut self,
        most: usize,
        busy: impl Fn(TopicId) -> bool,
        mut take_members: impl FnMut(CohortId, &mut Vec<SubscriptionId>) -> bool,
    ) -> Vec<SubscriptionId> {
        let mut ids = Vec::new();
        for _ in 0..self.topics.len() {
            let later = self.topics.range((self.last_served.map_or(Unbounded, Excluded), Unbounded));
            let Some(topic) = later.chain(&self.topics).next().map(|(topic, _)| *topic) else { break };
            self.last_served = Some(topic);
            let Some(due) = self.topics.get_mut(&topic).filter(|_| !busy(topic)) else { continue };
            // Retries and new messages share the room, so that neither shuts out the other.
            let room = (most - ids.len()).div_ceil(if due.cohorts.is_empty() { 1 } else { 2 });
            ids.extend(due.subscriptions.drain(..room.min(due.subscriptions.len())));
            while due.cohorts.pop_front_if(|cohort| take_members(*cohort, &mut ids)).is_some() {}
            if due.subscriptions.is_empty() && due.cohorts.is_empty() {
                self.topics.remove(&topic);
            }
            if ids.len() >= most {
                break;
            }
        }
        ids
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn topics_take_turns_and_a_busy_one_keeps_its_place() {
        let mut due = Due::default();
        for (topic, id) in [(1, 10), (1, 11), (1, 12), (1, 13), (2, 20), (3, 30)] {
            due.add_subscription(TopicId(topic), SubscriptionId(id));
        }
        let mut take = |busy| -> Vec<_> {
            due.take(2, |topic| topic == TopicId(busy), |_, _| true).iter().map(|id| id.0).collect()
        };
        assert_eq!(
            [take(0), take(2), take(1), take(1), take(0)],
            [vec![10, 11], vec![30, 12], vec![20], vec![], vec![13]]
        );
        assert!(due.is_empty());
    }
}
