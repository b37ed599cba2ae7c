//! What an endpoint decides by its links: confirming, renewing and unsubscribing.

use std::sync::Arc;

use super::opt_outs::read_opt_out;
use crate::model::{
    Caller, Link, NoticeKind, Recipient, Result, State, Subscription, SubscriptionId, Timestamp,
    link_not_found, link_subject,
};
use crate::service::Broker;
use crate::service::access::Need;
use crate::service::transaction::CatalogTransaction;

pub struct Confirmed {
    pub subscription: Arc<Subscription>,
    /// This call confirmed it, rather than an earlier one.
    pub first: bool,
}

impl Broker {
    /// Looks at a link, and changes nothing.
    ///
    /// An unsubscribe link identifies an address and a topic, and outlives its subscription. The returned
    /// subscription has that address and topic, and is cancelled if the address has opted out.
    pub async fn open_link(&self, token: &str) -> Result<(Arc<Subscription>, Link)> {
        let id = link_subject(token)?;
        if let Some(recipient) = self.recipient_of(token).await? {
            return Ok((self.as_seen_by(&recipient, id).await?, Link::Unsubscribe));
        }
        let subscription = self.find_subscription(id).await?.ok_or_else(link_not_found)?;
        let link = subscription.check_link(token)?;
        Ok((subscription, link))
    }

    /// Catches up with the other nodes, and returns the link's recipient, if it is an unsubscribe link.
    async fn recipient_of(&self, token: &str) -> Result<Option<Recipient>> {
        let id = link_subject(token)?;
        self.synchronize().await?;
        match self.find_subscription(id).await? {
            Some(subscription) if subscription.is_left_by(token) => Ok(subscription.recipient()),
            _ => self.past_recipient(token).await,
        }
    }

    /// The subscription, or a placeholder if it has another address or its state disagrees with this
    /// address's opt-out.
    async fn as_seen_by(&self, recipient: &Recipient, id: SubscriptionId) -> Result<Arc<Subscription>> {
        let opt_out = read_opt_out(&self.0.store.read, recipient).await?;
        let fits = |subscription: &Arc<Subscription>| {
            subscription.fingerprint() == Some(recipient.fingerprint())
                && (subscription.state() == State::Cancelled) == opt_out.is_some()
        };
        let subscription = self.find_subscription(id).await?.filter(fits);
        Ok(subscription.unwrap_or_else(|| Arc::new(recipient.stand_in(id, opt_out))))
    }

    /// Opens a transaction on a link's subscription, if the link is of the `wanted` kind.
    async fn begin_change_by_link(
        &self,
        token: &str,
        wanted: fn(Link) -> bool,
    ) -> Result<(CatalogTransaction<'_>, Subscription)> {
        // Checked first from memory, so that a forged link never reaches the writer.
        let (subscription, link) = self.open_link(token).await?;
        if !wanted(link) {
            return Err(link_not_found());
        }
        let start = subscription.lifecycle.start.filter(|_| matches!(link, Link::Confirm { .. }));
        let transaction = self.begin_change_starting(subscription.topic_id, Vec::from_iter(start)).await?;
        let subscription = transaction.find(subscription.id).await?.ok_or_else(link_not_found)?;
        subscription.check_link(token)?;
        Ok((transaction, subscription))
    }

    pub async fn confirm(&self, token: &str) -> Result<Confirmed> {
        let (mut transaction, mut subscription) =
            self.begin_change_by_link(token, |link| matches!(link, Link::Confirm { .. })).await?;
        let first = !subscription.lifecycle.is_confirmed();
        if first {
            transaction.refuse_blocked(&subscription).await?;
            transaction.accept_consent(&mut subscription).await?;
            transaction.save(&mut subscription).await?;
            transaction.commit().await?;
        }
        Ok(Confirmed { subscription: Arc::new(subscription), first })
    }

    pub async fn renew_by_link(&self, token: &str) -> Result<Arc<Subscription>> {
        let (mut transaction, mut subscription) =
            self.begin_change_by_link(token, |link| link == Link::Renew).await?;
        subscription.lifecycle.renew(subscription.settings.lease, Timestamp::now());
        transaction.save(&mut subscription).await?;
        transaction.commit().await?;
        Ok(Arc::new(subscription))
    }

    /// Cancels every subscription that the link's address has to the link's topic.
    pub async fn unsubscribe(&self, token: &str) -> Result<Arc<Subscription>> {
        if let Some(recipient) = self.recipient_of(token).await? {
            self.opt_out(&recipient, None).await?;
            return self.as_seen_by(&recipient, link_subject(token)?).await;
        }
        let (mut transaction, mut subscription) =
            self.begin_change_by_link(token, |link| link == Link::Unsubscribe).await?;
        transaction.decline(&mut subscription).await?;
        transaction.commit().await?;
        Ok(Arc::new(subscription))
    }

    /// Asks a pending or cancelled endpoint again, unless it has been asked too often.
    pub async fn request_confirmation(
        &self,
        caller: &Caller,
        id: SubscriptionId,
    ) -> Result<Arc<Subscription>> {
        let subscription = self.authorize(caller, id, Need::Manage).await?.subscription();
        subscription.require_state(&[State::Pending, State::Cancelled])?;
        self.check_request_limit(&subscription).await?;
        let mut transaction = self.begin_change().await?;
        let mut subscription = transaction.get(id).await?;
        transaction.refuse_blocked(&subscription).await?;
        // `pending_retention` counts from here, and the request's attempts may be purged sooner than that.
        transaction.save(&mut subscription).await?;
        transaction.queue_notice(id, NoticeKind::Confirm).await?;
        transaction.commit().await?;
        Ok(Arc::new(subscription))
    }
}
