//! Leaving without a link, for a format in which a subscription's id is its subscriber's secret.

use crate::model::{Confirmation, Format, NoticeKind, Result, State, Subscription, SubscriptionId};
use crate::service::Broker;

impl Broker {
    /// Cancels a subscription of this format, project and topic. A webhook is told so, once, with a
    /// link that undoes it.
    pub async fn unsubscribe_by_id(
        &self,
        format: Format,
        project: &str,
        topic: &str,
        id: SubscriptionId,
    ) -> Result<()> {
        // Checked first from memory, so that a guess never reaches the writer.
        self.synchronize().await?;
        let known = self.0.catalog.cursor(id).map(|cursor| cursor.subscription());
        known
            .filter(|known| (&*known.format, &*known.project, &*known.topic) == (format.name, project, topic))
            .ok_or_else(Subscription::not_found)?;
        let mut transaction = self.begin_change().await?;
        let mut subscription = transaction.get(id).await?;
        if subscription.state() == State::Cancelled {
            return Ok(());
        }
        transaction.opt_out(&mut subscription).await?;
        if subscription.transport.spec().confirmation == Confirmation::Challenge {
            transaction.queue_notice(id, NoticeKind::Farewell).await?;
        }
        transaction.commit().await
    }
}
