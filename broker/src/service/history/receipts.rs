//! Delivery receipts: what a carrier reports later about a message that it accepted. They are stored as
//! attempts, and a message that did not arrive becomes a dead letter.

use std::sync::Arc;

use belfry_entity::{attempt, dead_letter};
use sea_orm::{ColumnTrait, ConnectionTrait, EntityTrait, QueryFilter, QueryOrder};

use crate::cursor::Cursor;
use crate::model::{
    Attempt, AttemptOutcome, Message, MessageId, NewDeadLetter, Result, Subscription, SubscriptionId,
    SystemEvent, storable,
};
use crate::service::Broker;
use crate::service::transaction::CatalogTransaction;
use crate::store::{insert_attempts_of, insert_dead_letters, read_held_message};

const CAUSE: &str = "undelivered";

impl Broker {
    /// Adds a receipt that its provider has authenticated. Returns the subscription, unless that is
    /// gone or has this receipt already: providers repeat them.
    pub async fn record_receipt(
        &self,
        id: SubscriptionId,
        receipt: Attempt,
    ) -> Result<Option<Arc<Subscription>>> {
        Ok(self.settle_receipt(id, receipt).await?.map(|(subscription, _)| subscription))
    }

    /// As [`Self::record_receipt`], and also returns the cause of the dead letter that it made, if any.
    pub async fn settle_receipt(
        &self,
        id: SubscriptionId,
        mut receipt: Attempt,
    ) -> Result<Option<(Arc<Subscription>, Option<&'static str>)>> {
        let Some(cursor) = self.look_up_cursor(id).await? else { return Ok(None) };
        let subscription = cursor.subscription();
        receipt.position = receipt.message.position_in(subscription.topic_id);
        let undelivered = self.undelivered_message(&cursor, &receipt).await?;
        let mut transaction = self.begin_change().await?;
        transaction.lock(&format!("receipts {id}")).await?;
        let mut attempts = attempts_at(transaction.db(), id, receipt.message).await?;
        if attempts.iter().any(|it| {
            (it.outcome, &it.provider, &it.reference)
                == (receipt.outcome, &receipt.provider, &receipt.reference)
        }) {
            return Ok(None);
        }
        if !insert_attempts_of(&transaction.inner, &subscription, std::slice::from_ref(&receipt)).await? {
            return Ok(None);
        }
        if let (AttemptOutcome::Received, Some(position)) = (receipt.outcome, receipt.position) {
            let disproved = dead_letter::Entity::delete_many().filter(letters_at(id, position));
            disproved.filter(dead_letter::Column::Cause.eq(CAUSE)).exec(transaction.db()).await?;
        }
        attempts.push(receipt);
        let dead = match undelivered.filter(|_| is_undelivered(&attempts)) {
            Some(message) => transaction.add_dead_letter(&cursor, message, &attempts).await?,
            None => false,
        };
        transaction.commit().await?;
        Ok(Some((subscription, dead.then_some(CAUSE))))
    }

    /// The message that a receipt reports as undelivered, if it is still kept.
    async fn undelivered_message(&self, cursor: &Cursor, receipt: &Attempt) -> Result<Option<Arc<Message>>> {
        let (AttemptOutcome::Undelivered, Some(position)) = (receipt.outcome, receipt.position) else {
            return Ok(None);
        };
        self.see_latest(&cursor.feed).await?;
        let message = match cursor.feed.get(position).await? {
            None => read_held_message(&self.0.store, &cursor.feed, position).await?,
            kept => kept,
        };
        Ok(message.filter(|message| message.id == receipt.message))
    }
}

impl CatalogTransaction<'_> {
    /// Returns false if the message has a dead letter already. The last of `attempts` is the receipt.
    async fn add_dead_letter(
        &mut self,
        cursor: &Cursor,
        message: Arc<Message>,
        attempts: &[Attempt],
    ) -> Result<bool> {
        use dead_letter::{Column, Entity};
        let (subscription, Some(receipt)) = (cursor.subscription(), attempts.last()) else {
            return Ok(false);
        };
        if Entity::find()
            .filter(letters_at(subscription.id, message.position))
            .one(self.db())
            .await?
            .is_some()
        {
            return Ok(false);
        }
        // The count of dead letters is part of the progress, which only the sending node may change, while a
        // receipt comes to any node. So these are numbered by the time in milliseconds, far above that count.
        let own = Entity::find().filter(Column::SubscriptionId.eq(subscription.id.hex()));
        let last = own.order_by_desc(Column::Number).one(self.db()).await?;
        let number = last.map_or(0, |row| row.number + 1).max(receipt.time.micros() / 1000) as u64;
        let letter = NewDeadLetter {
            number,
            message,
            cause: CAUSE,
            detail: storable(receipt.error.as_deref().unwrap_or_default(), 1024),
            attempts: attempts.iter().filter(|attempt| attempt.is_send()).count().max(1) as u32,
            at: receipt.time,
        };
        insert_dead_letters(&self.inner, vec![(subscription.id, &*cursor.feed, &letter)]).await?;
        self.raise(&subscription, SystemEvent::dead_letter(&subscription, &letter)).await?;
        Ok(true)
    }
}

/// A position's dead letters, without those that are being replayed.
fn letters_at(id: SubscriptionId, position: u64) -> sea_orm::Condition {
    sea_orm::Condition::all()
        .add(dead_letter::Column::SubscriptionId.eq(id.hex()))
        .add(dead_letter::Column::Position.eq(position as i64))
        .add(crate::store::not_replaying())
}

pub(super) async fn attempts_at(
    db: &impl ConnectionTrait,
    id: SubscriptionId,
    message: MessageId,
) -> Result<Vec<Attempt>> {
    let rows = attempt::Entity::find()
        .filter(attempt::Column::SubscriptionId.eq(id.hex()))
        .filter(attempt::Column::MessageId.eq(message.hex()));
    rows.all(db).await?.into_iter().map(Attempt::try_from).collect()
}

/// Whether receipts show that no send of a message arrived. They are counted, because a receipt may spell its
/// send's id in another way, and may be stored before its send is.
pub(super) fn is_undelivered(attempts: &[Attempt]) -> bool {
    let count = |outcome| attempts.iter().filter(|attempt| attempt.outcome == outcome).count();
    count(AttemptOutcome::Received) == 0
        && count(AttemptOutcome::Undelivered) >= count(AttemptOutcome::Delivered).max(1)
}
