//! Delivery receipts: what a carrier reports later about a message that it accepted. They are stored as
//! attempts.

use std::sync::Arc;

use belfry_entity::attempt::{Column, Entity};
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter};

use crate::model::{Attempt, Result, Subscription, SubscriptionId};
use crate::service::Broker;
use crate::store::insert_attempts_of;

impl Broker {
    /// Adds a receipt that its provider has authenticated. Returns the subscription, unless that is
    /// gone or has this receipt already: providers repeat them.
    pub async fn record_receipt(
        &self,
        id: SubscriptionId,
        mut receipt: Attempt,
    ) -> Result<Option<Arc<Subscription>>> {
        let Some(cursor) = self.look_up(|catalog| catalog.cursor(id)).await? else { return Ok(None) };
        let subscription = cursor.subscription();
        receipt.position = receipt.message.position_in(subscription.topic_id);
        let transaction = self.0.store.begin().await?;
        transaction.lock(&format!("receipts {id}")).await?;
        let alike = Entity::find()
            .filter(Column::SubscriptionId.eq(id.hex()))
            .filter(Column::MessageId.eq(receipt.message.hex()))
            .filter(Column::Outcome.eq(receipt.outcome.as_str()))
            .all(&*transaction)
            .await?;
        if alike.iter().any(|row| row.provider == receipt.provider && row.reference == receipt.reference) {
            return Ok(None);
        }
        insert_attempts_of(&transaction, &subscription, &[receipt]).await?;
        transaction.commit().await?;
        Ok(Some(subscription))
    }
}
