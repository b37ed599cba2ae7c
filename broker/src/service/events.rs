//! Raising the system events about subscription states, failing providers and losses that no cursor meets.

use std::collections::BTreeMap;
use std::time::Duration;

use super::transaction::CatalogTransaction;
use super::{BATCH, Broker};
use crate::catalog::{Change, Topic};
use crate::model::{EVENTS_TOPIC, Loss, RateCounter, Result, State, Subscription, SystemEvent};
use crate::store::{ListScope, SubscriptionList, events_topic_for, insert_events, insert_events_into};

/// The least time between two events about one provider in one project.
const PROVIDER_EVENT_INTERVAL: Duration = Duration::from_mins(10);

impl CatalogTransaction<'_> {
    /// Raises the event of each state that these subscriptions have just entered.
    pub async fn raise_state_events(&mut self, all: &mut [Subscription]) -> Result<()> {
        let mut events = Vec::new();
        for subscription in all {
            let state = subscription.lifecycle.take_event();
            // Those that need no confirmation are active from the start, which needs no event.
            let state =
                state.filter(|state| *state != State::Active || subscription.transport.needs_confirmation());
            let subscription = &*subscription;
            events.extend(state.map(|state| (subscription, SystemEvent::state_change(subscription, state))));
        }
        self.raise_all(events).await
    }

    /// It takes two statements for each project.
    async fn raise_all(&mut self, events: Vec<(&Subscription, SystemEvent)>) -> Result<()> {
        let mut by_project = BTreeMap::<&str, Vec<_>>::new();
        for (about, event) in events {
            if &*about.topic != EVENTS_TOPIC {
                by_project.entry(&about.project).or_default().push((about, event));
            }
        }
        for (_, events) in by_project {
            if let Some(topic) = events_topic_for(&self.inner, events[0].0).await? {
                insert_events_into(&self.inner, topic, events).await?;
                self.changed(Change::Events);
            }
        }
        Ok(())
    }

    pub async fn raise(&mut self, about: &Subscription, event: SystemEvent) -> Result<()> {
        if insert_events(&self.inner, about, vec![event]).await? {
            self.changed(Change::Events);
        }
        Ok(())
    }
}

impl Broker {
    /// Counts and reports a loss for every subscription of a topic that the messages never reached.
    pub(super) async fn report_loss_to_all(&self, topic: &Topic, loss: Loss) -> Result<()> {
        if self.look_up(|catalog| catalog.topic(&topic.project, EVENTS_TOPIC)).await?.is_some() {
            let mut list = SubscriptionList::all(ListScope::of_topic(&topic.project, topic.id));
            while let Some(ids) = list.next(&self.0.store.read, BATCH).await? {
                let all = self.read_subscriptions(&ids).await?;
                let events = all.iter().map(|about| (about, SystemEvent::lost(about, &loss))).collect();
                let mut transaction = self.begin_change().await?;
                transaction.raise_all(events).await?;
                transaction.commit().await?;
            }
        }
        self.0.saver.add_lost(loss.cause, loss.count.saturating_mul(self.subscription_count(topic) as u64));
        Ok(())
    }

    /// Tells a project that an email or SMS provider failed a send to `about`, unless it was told of that
    /// provider recently.
    pub async fn report_failing_provider(
        &self,
        about: &Subscription,
        provider: &str,
        status: Option<i32>,
        reason: &str,
    ) -> Result<()> {
        const SPACE: &str = "provider failing";
        let key = format!("{} {provider}", about.project);
        if &*about.topic == EVENTS_TOPIC
            || self.0.catalog.topic(&about.project, EVENTS_TOPIC).is_none()
            || self.record::<RateCounter>(SPACE, &key).await?.is_some()
        {
            return Ok(());
        }
        let mut transaction = self.begin_change().await?;
        let once = RateCounter::spend(1, 1, PROVIDER_EVENT_INTERVAL);
        if self.update_record_in(&transaction.inner, SPACE, &key, once).await?.is_none() {
            transaction.raise(about, SystemEvent::provider_failing(about, provider, status, reason)).await?;
        }
        transaction.commit().await
    }
}
