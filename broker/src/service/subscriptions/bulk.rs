//! Resuming and retrying all of a topic's subscriptions that the caller manages.
//!
//! Each batch is a transaction of its own, so that a large list holds up no other write. A request that
//! is cut short keeps what it has done, and is safe to repeat.

use std::collections::BTreeSet;

use tokio::task::coop::consume_budget;

use crate::model::{
    Caller, ListOrder, NoticeKind, Result, Role, State, Subscription, SubscriptionId, SubscriptionQuery,
    Timestamp, TopicName, Transport,
};
use crate::service::{BATCH, Broker};
use crate::store::{ListScope, SubscriptionList, Subset};

impl Broker {
    /// Lifts each suspension that failed sends have caused, and returns how many. It lifts no opt-out,
    /// pause, loss of access or deliberate suspension.
    pub async fn resume_all(
        &self,
        caller: &Caller,
        topic: &TopicName,
        transport: Option<Transport>,
    ) -> Result<u64> {
        let key = caller.require(Role::Subscribe)?;
        let (topic, state, mut count) = (Some(topic), Some(State::Suspended), 0);
        let mut query = SubscriptionQuery { topic, transport, state, ..Default::default() };
        loop {
            let has_failed = |one: &Subscription| one.lifecycle.is_suspended_for_failure(Timestamp::now());
            let page = self.subscription_page(caller, query, BATCH, has_failed).await?;
            let Some(last) = page.last() else { return Ok(count) };
            query.order = ListOrder::OldestFirst(Some((last.created_at, last.id)));
            let ids: Vec<_> = page.iter().map(|one| one.id).collect();
            let mut transaction = self.begin_change().await?;
            transaction.hold_key(key).await?;
            let mut resumed = transaction.find_all(&ids).await?;
            resumed.retain_mut(|one| one.lifecycle.forgive_failure(Timestamp::now()));
            // No confirmation request goes out during a suspension.
            let pending: Vec<_> =
                resumed.iter().filter(|one| one.state() == State::Pending).map(|one| one.id).collect();
            transaction.queue_notices(&pending, NoticeKind::Confirm).await?;
            transaction.save_all(&mut resumed).await?;
            transaction.commit().await?;
            count += resumed.len() as u64;
        }
    }

    /// Does [`Self::retry`] for each active subscription that has something waiting, and returns how many.
    pub async fn retry_all(
        &self,
        caller: &Caller,
        topic: &TopicName,
        transport: Option<Transport>,
    ) -> Result<u64> {
        let topic = self.subscribable_topic(caller, topic).await?;
        // The database does not know yet of the failures of the last moment. Their cursors are loaded.
        let mut unsaved = BTreeSet::new();
        for cursor in self.0.catalog.loaded_of(topic.id) {
            if cursor.has_waits(None)? {
                unsaved.insert(cursor.subscription().id);
            }
            consume_budget().await;
        }
        let owner = caller.key().filter(|_| !caller.is_admin()).map(|key| key.owner.as_str());
        let owner_is_narrower = owner.is_some_and(|owner| {
            self.0.catalog.count_owned_by(&topic.project, owner) < self.subscription_count(&topic)
        });
        let scope = ListScope { owner, owner_is_narrower, ..ListScope::of_topic(&topic.project, topic.id) };
        let query = SubscriptionQuery { transport, state: Some(State::Active), ..Default::default() };
        let (mut list, mut count) = (SubscriptionList::new(scope, query).only(Some(Subset::MayWait)), 0);
        while let Some(ids) = list.next(&self.0.store.read, BATCH).await? {
            ids.iter().for_each(|id| _ = unsaved.remove(id));
            count += self.retry_batch(caller, transport, &ids).await?;
        }
        for ids in Vec::from_iter(unsaved).chunks(BATCH) {
            count += self.retry_batch(caller, transport, ids).await?;
        }
        Ok(count)
    }

    async fn retry_batch(
        &self,
        caller: &Caller,
        transport: Option<Transport>,
        ids: &[SubscriptionId],
    ) -> Result<u64> {
        if ids.is_empty() {
            return Ok(0);
        }
        let cursors = self.0.loader.cursors(ids).await?;
        let (saved, mut pushed, mut count) = (self.saved_progress(&cursors).await?, Vec::new(), 0);
        for cursor in cursors.into_iter().flatten() {
            consume_budget().await;
            let one = cursor.subscription();
            let id = one.id;
            let is_wanted = one.state() == State::Active && transport.is_none_or(|it| it == one.transport);
            if !(is_wanted && caller.sees(&one) && self.may_share(caller, &one)) {
                continue;
            }
            match cursor.has_waits(saved.get(&id)) {
                Ok(true) if cursor.is_pushed() => pushed.push(id),
                Ok(true) => {
                    cursor.end_waits().await?;
                    count += 1;
                }
                Ok(false) => {}
                Err(error) => {
                    tracing::warn!(%error, subscription = id.abridged(), "skipping progress that cannot be read");
                }
            }
        }
        Ok(count + self.request_retries(&pushed).await?)
    }

    async fn request_retries(&self, ids: &[SubscriptionId]) -> Result<u64> {
        if ids.is_empty() {
            return Ok(0);
        }
        let mut transaction = self.begin_change().await?;
        let mut active = transaction.find_all(ids).await?;
        active.retain(|one| one.state() == State::Active);
        active.iter_mut().for_each(|one| one.lifecycle.retry_requested_at = Some(Timestamp::now()));
        transaction.save_all(&mut active).await?;
        transaction.commit().await?;
        Ok(active.len() as u64)
    }
}
