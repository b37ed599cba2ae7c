//! Finding subscriptions, and the operations of their owners.

use std::sync::Arc;
use std::time::Duration;

use super::start::resolve;
use crate::catalog::Change;
use crate::model::{
    Caller, Code, DAY, Error, Identity, NoticeKind, Result, Role, Start, State, Subscription, SubscriptionId,
    Timestamp, TopicName, check_positive,
};
use crate::service::Broker;
use crate::service::access::Need;

impl Broker {
    pub async fn subscription(&self, caller: &Caller, id: SubscriptionId) -> Result<Arc<Subscription>> {
        Ok(self.authorize(caller, id, Need::Use).await?.subscription())
    }

    /// As [`Self::subscription`], for a reply that shows secrets: a token does not get it.
    pub async fn subscription_with_secrets(
        &self,
        caller: &Caller,
        id: SubscriptionId,
    ) -> Result<Arc<Subscription>> {
        Ok(self.authorize(caller, id, Need::Manage).await?.subscription())
    }

    /// The unexpired subscription that has this name in the topic or, without one, in the project.
    pub async fn subscription_named(
        &self,
        caller: &Caller,
        format: &str,
        topic: Option<&TopicName>,
        name: &str,
    ) -> Result<Arc<Subscription>> {
        let project = caller.project();
        let identity = match topic {
            Some(topic) => {
                caller.require_on(Role::Subscribe, topic)?;
                self.0.catalog.require_readable_topic(project, topic)?;
                let topic = self.look_up(|catalog| catalog.topic(project, topic)).await?;
                Identity::NameInTopic(name.into()).digest(format, project, topic.map(|topic| topic.id), None)
            }
            None => {
                caller.require(Role::Subscribe)?;
                Identity::NameInProject(name.into()).digest(format, project, None, None)
            }
        };
        self.synchronize().await?;
        self.cursor_by_name(identity.ok_or_else(Subscription::not_found)?)
            .await?
            .map(|cursor| cursor.subscription())
            .filter(|subscription| caller.sees(subscription) && subscription.state() != State::Expired)
            .filter(|subscription| self.may_share(caller, subscription))
            .ok_or_else(Subscription::not_found)
    }

    /// For a token that is no longer valid: whether that is because its subscription is gone.
    pub async fn is_deleted(&self, id: SubscriptionId) -> Result<bool> {
        Ok(self.look_up_cursor(id).await?.is_none())
    }

    /// Returns the subscription as it was, or None if there is none with this id.
    pub async fn delete_subscription(
        &self,
        caller: &Caller,
        id: SubscriptionId,
    ) -> Result<Option<Arc<Subscription>>> {
        let subscription = match self.authorize(caller, id, Need::Use).await {
            Ok(cursor) => cursor.subscription(),
            Err(error)
                if error.code == Code::SubscriptionNotFound && !self.0.catalog.has_subscription(id) =>
            {
                return Ok(None);
            }
            Err(error) => return Err(error),
        };
        let mut transaction = self.begin_change().await?;
        transaction.delete(id).await?;
        transaction.commit().await?;
        Ok(Some(subscription))
    }

    /// Restarts the time to the subscription's expiry. With a key, `lease` replaces the stored lifetime; with
    /// a token, it is capped at that.
    pub async fn renew(
        &self,
        caller: &Caller,
        id: SubscriptionId,
        lease: Option<Duration>,
    ) -> Result<Arc<Subscription>> {
        self.authorize(caller, id, Need::Use).await?;
        check_positive("expires_in", lease)?;
        self.modify(id, |subscription, now| {
            subscription.lifecycle.require_unexpired(now)?;
            let settings = &mut subscription.settings;
            if caller.key().is_some() && settings.idle_expiry.is_none() {
                settings.lease = lease.or(settings.lease);
            }
            let most = settings.lease.or(settings.idle_expiry);
            subscription.lifecycle.renew(most.map(|most| lease.map_or(most, |lease| lease.min(most))), now);
            Ok(())
        })
        .await
    }

    pub async fn pause(&self, caller: &Caller, id: SubscriptionId) -> Result<Arc<Subscription>> {
        self.authorize(caller, id, Need::Manage).await?;
        self.modify(id, |subscription, now| subscription.lifecycle.pause(now)).await
    }

    /// Lifts a pause and a suspension. If the owner's access has ended, that requires an admin key, or a key
    /// of the owner for the topic.
    pub async fn resume(&self, caller: &Caller, id: SubscriptionId) -> Result<Arc<Subscription>> {
        self.authorize(caller, id, Need::Manage).await?;
        let key = caller.require(Role::Subscribe)?;
        let mut transaction = self.begin_change().await?;
        transaction.hold_key(key).await?;
        let mut subscription = transaction.get(id).await?;
        let was_suspended = subscription.state() == State::Suspended;
        subscription.lifecycle.resume(Timestamp::now())?;
        if subscription.lifecycle.is_revoked() {
            transaction.restore_access(&mut subscription, key).await?;
        }
        // No confirmation request goes out during a suspension.
        if was_suspended && subscription.state() == State::Pending {
            transaction.queue_notice(id, NoticeKind::Confirm).await?;
        }
        transaction.save(&mut subscription).await?;
        transaction.commit().await?;
        Ok(Arc::new(subscription))
    }

    /// Replaces every secret at once. The old signing secret also signs for `overlap`.
    pub async fn rotate_secrets(
        &self,
        caller: &Caller,
        id: SubscriptionId,
        overlap: Option<Duration>,
    ) -> Result<Arc<Subscription>> {
        self.authorize(caller, id, Need::Manage).await?;
        let overlap = overlap.unwrap_or(DAY);
        if overlap > 365 * DAY {
            return Err(Error::invalid("`overlap` may be at most a year."));
        }
        self.modify(id, |subscription, now| {
            subscription.lifecycle.require_unexpired(now)?;
            subscription.secrets.rotate(overlap, now);
            Ok(())
        })
        .await
    }

    /// Sends a test message to the endpoint, or to the consumers that are connected now.
    pub async fn send_test(&self, caller: &Caller, id: SubscriptionId) -> Result<Arc<Subscription>> {
        self.authorize(caller, id, Need::Manage).await?;
        let mut transaction = self.begin_change().await?;
        let mut subscription = transaction.get(id).await?;
        subscription.require_state(&[State::Active])?;
        if subscription.transport.is_push() {
            transaction.queue_notice(id, NoticeKind::Test).await?;
        } else {
            subscription.lifecycle.tested_at = Some(Timestamp::now());
            transaction.save(&mut subscription).await?;
        }
        transaction.commit().await?;
        Ok(Arc::new(subscription))
    }

    /// The message at `to` comes next. All before it counts as done, and all leases end.
    pub async fn seek(&self, caller: &Caller, id: SubscriptionId, to: Start) -> Result<Arc<Subscription>> {
        let cursor = self.authorize(caller, id, Need::Manage).await?;
        let subscription = cursor.subscription();
        subscription.require_state(&[State::Active, State::Paused, State::Suspended])?;
        self.see_latest(&cursor.feed).await?;
        let cutoff = cursor.feed.cutoff_for(&subscription, Timestamp::now());
        let (position, head) = (resolve(to, &cursor.feed, cutoff).await?, cursor.feed.head());
        if position > head {
            return Err(Error::invalid(format!("`position` is beyond the topic's end, which is {head}.")));
        }
        let broker = self.clone();
        self.detached(async move {
            cursor.seek(position).await?;
            // For this node's followers, and for the other nodes.
            let mut transaction = broker.begin_change().await?;
            transaction.changed(Change::Subscription(id));
            transaction.commit().await
        })
        .await?;
        Ok(subscription)
    }

    /// Stops sending to an endpoint that is gone or has long failed, unless it has been replaced
    /// since `seen`.
    pub async fn suspend(&self, seen: &Subscription, reason: &str) -> Result<()> {
        let suspend = self.modify(seen.id, |subscription, now| {
            if subscription.lifecycle.link_epoch == seen.lifecycle.link_epoch {
                subscription.lifecycle.suspend(reason, now);
            }
            Ok(())
        });
        suspend.await.map(drop)
    }

    /// Suspends a subscription by an API's own rules, so that [`Self::resume_all`] leaves it alone.
    pub async fn suspend_deliberately(&self, seen: &Subscription, reason: &str) -> Result<()> {
        // A repeat writes nothing.
        if seen.lifecycle.clone().suspend_deliberately(reason, Timestamp::now()) {
            let suspend = self.modify(seen.id, |subscription, now| {
                subscription.lifecycle.suspend_deliberately(reason, now);
                Ok(())
            });
            suspend.await?;
        }
        Ok(())
    }

    /// Ends a subscription whose endpoint can never come back, unless it has been replaced since `seen`. It
    /// is then expired.
    pub async fn end(&self, seen: &Subscription, reason: &str) -> Result<()> {
        let end = self.modify(seen.id, |subscription, now| {
            if subscription.lifecycle.link_epoch == seen.lifecycle.link_epoch {
                subscription.lifecycle.end(reason, now);
            }
            Ok(())
        });
        end.await.map(drop)
    }

    /// Changes a subscription under its row's lock. Rights have been checked.
    pub(crate) async fn modify(
        &self,
        id: SubscriptionId,
        change: impl FnOnce(&mut Subscription, Timestamp) -> Result<()>,
    ) -> Result<Arc<Subscription>> {
        let mut transaction = self.begin_change().await?;
        let mut subscription = transaction.get(id).await?;
        change(&mut subscription, Timestamp::now())?;
        transaction.save(&mut subscription).await?;
        transaction.commit().await?;
        Ok(Arc::new(subscription))
    }
}
