//! Unsubscribing without a link, for a format in which a subscription's id is its subscriber's secret.

use crate::model::{Confirmation, Format, NoticeKind, Result, Subscription, SubscriptionId};
use crate::service::Broker;

impl Broker {
    /// Cancels a subscription of this format, project and topic. A webhook is told so, once, with a
    /// link that undoes it.
    ///
    /// Whoever made the subscription knows its id too, and anyone can name any endpoint. So the id opts the
    /// address out, and cancels its other subscriptions, only once the address has confirmed.
    pub async fn unsubscribe_by_id(
        &self,
        format: Format,
        project: &str,
        topic: &str,
        id: SubscriptionId,
    ) -> Result<()> {
        // Checked first from memory, so that a guess never reaches the writer.
        self.synchronize().await?;
        let known = self.find_subscription(id).await?;
        let known = known
            .filter(|known| (&*known.format, &*known.project, &*known.topic) == (format.name, project, topic))
            .ok_or_else(Subscription::not_found)?;
        let farewell = (known.transport.spec().confirmation == Confirmation::Challenge).then_some(id);
        if let Some(recipient) = known.recipient().filter(|_| known.lifecycle.is_confirmed()) {
            return self.opt_out(&recipient, farewell).await;
        }
        let mut transaction = self.begin_change().await?;
        let mut subscription = transaction.get(id).await?;
        if transaction.decline(&mut subscription).await? && farewell.is_some() {
            transaction.queue_notice(id, NoticeKind::Farewell).await?;
        }
        transaction.commit().await
    }
}
