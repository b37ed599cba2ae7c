//! Counting subscriptions. For an admin without a filter, none has to be loaded.

use std::collections::HashMap;

use crate::model::{Caller, ListOrder, Result, Subscription, SubscriptionQuery, TopicId};
use crate::service::Broker;
use crate::store::{ListScope, SubscriptionList};

impl Broker {
    /// How many of each topic's subscriptions [`Self::subscription_page`] would list. A topic with none may be
    /// left out. An expiry may take a moment to show.
    pub async fn count_subscriptions(
        &self,
        caller: &Caller,
        query: SubscriptionQuery<'_>,
    ) -> Result<HashMap<TopicId, usize>> {
        // What the others may see depends on each subscription's filter.
        if !(caller.is_admin() && caller.key().is_some_and(|key| key.rights.filter.is_empty())) {
            let mut counts = HashMap::new();
            let count = |subscription: &Subscription| {
                *counts.entry(subscription.topic_id).or_default() += 1;
                false
            };
            self.subscription_page(caller, query, usize::MAX, count).await?;
            return Ok(counts);
        }
        let (topics, topic) = match query.topic {
            Some(name) => {
                self.topic(caller, name).await.map(|topic| (vec![topic.clone()], Some(topic.id)))?
            }
            None => (self.topics(caller).await?, None),
        };
        if let SubscriptionQuery {
            topic: _,
            owner: None,
            format: None,
            transport: None,
            state: None,
            order: ListOrder::OldestFirst(None) | ListOrder::NewestFirst(None),
        } = query
        {
            return Ok(topics.iter().map(|topic| (topic.id, self.subscription_count(topic))).collect());
        }
        let scope = ListScope { topic, ..ListScope::of_project(caller.project()) };
        let counts = SubscriptionList::new(scope, query).count(&self.0.store.read).await?;
        Ok(topics.iter().filter_map(|topic| Some((topic.id, *counts.get(&topic.id)?))).collect())
    }
}
