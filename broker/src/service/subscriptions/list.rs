//! Listing subscriptions. The database gives the order, so a page costs about as much as it holds.

use std::sync::Arc;

use crate::catalog::Topic;
use crate::model::{Caller, Result, Role, Subscription, SubscriptionQuery, TopicId, TopicName};
use crate::service::Broker;
use crate::store::{ListScope, SubscriptionList};

/// The most ids that one statement reads: a full page of the largest size, and one to show that more follow.
const IDS_PER_READ: usize = 1001;

impl Broker {
    /// All that the caller may see in a topic or its project, in every format, oldest first. For a large list,
    /// use [`Self::subscription_page`].
    pub async fn subscriptions(
        &self,
        caller: &Caller,
        topic: Option<&TopicName>,
    ) -> Result<Vec<Arc<Subscription>>> {
        let query = SubscriptionQuery { topic, ..SubscriptionQuery::default() };
        self.subscription_page(caller, query, usize::MAX, |_| true).await
    }

    /// The first `most` that the caller may see, that match the query, and that `keep` accepts. `keep` is
    /// shown each in order. There are fewer only at the end of the list.
    pub async fn subscription_page(
        &self,
        caller: &Caller,
        query: SubscriptionQuery<'_>,
        most: usize,
        mut keep: impl FnMut(&Subscription) -> bool + Send,
    ) -> Result<Vec<Arc<Subscription>>> {
        let (topic, project) = (self.topic_to_list(caller, query.topic).await?, caller.project());
        let owner = caller.key().filter(|_| !caller.is_admin()).map(|key| key.owner.as_str());
        let owner_is_narrower = owner.zip(topic).is_some_and(|(owner, topic)| {
            self.0.catalog.count_owned_by(project, owner) < self.0.catalog.count_of(topic)
        });
        let mut list = SubscriptionList::new(ListScope { project, topic, owner, owner_is_narrower }, query);
        let (mut page, mut to_read) = (Vec::new(), most.min(IDS_PER_READ));
        while page.len() < most
            && let Some(ids) = list.next(&self.0.store.read, to_read).await?
        {
            // One that is set aside is in the table, but not in the catalog.
            let found = self.0.loader.cursors(&ids).await?.into_iter().flatten().map(|it| it.subscription());
            let matching =
                found.filter(|it| self.is_listed_for(caller, it) && query.has_state_of(it) && keep(it));
            let room = most - page.len();
            page.extend(matching.take(room));
            to_read = IDS_PER_READ;
        }
        Ok(page)
    }

    /// Checks the right to list, and catches up with the other nodes.
    async fn topic_to_list(&self, caller: &Caller, name: Option<&TopicName>) -> Result<Option<TopicId>> {
        caller.require(Role::Subscribe)?;
        self.synchronize().await?;
        let Some(name) = name else { return Ok(None) };
        caller.require_on(Role::Subscribe, name)?;
        self.0.catalog.require_readable_topic(caller.project(), name)?;
        Ok(Some(self.0.catalog.topic(caller.project(), name).ok_or_else(Topic::not_found)?.id))
    }

    fn is_listed_for(&self, caller: &Caller, subscription: &Subscription) -> bool {
        *subscription.project == *caller.project()
            && caller.sees(subscription)
            && self.may_share(caller, subscription)
    }
}
