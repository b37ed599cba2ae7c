//! Sends that have a row of their own.

use std::time::Duration;

use belfry_entity::attempt::{ActiveModel, Column, Entity, Model};
use sea_orm::ActiveValue::{NotSet, Set};
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter, QueryOrder, QuerySelect, QueryTrait};

use crate::access::Need;
use crate::store::{ROWS_A_STATEMENT, Transaction};
use crate::text::storable;
use crate::time::micros;
use crate::word::words;
use crate::{Broker, Caller, Error, MessageId, Result, Subscription, SubscriptionId, Timestamp};

const TEXT_BYTES: usize = 1024;

words!(AttemptOutcome, "outcome" {
    Delivered = "delivered",
    /// It may work another time.
    Failed = "failed",
    /// The peer will never take this message.
    Rejected = "rejected",
    /// The peer will never take any.
    Gone = "gone",
    /// A receipt: the carrier says that the phone has it.
    Received = "received",
    /// A receipt: the carrier took it, and then could not deliver it.
    Undelivered = "undelivered",
});

#[derive(Clone, Debug)]
pub struct Attempt {
    pub message: MessageId,
    /// None for Belfry's own messages.
    pub position: Option<u64>,
    pub outcome: AttemptOutcome,
    /// The peer's own code.
    pub status: Option<i32>,
    pub error: Option<String>,
    /// The start of the peer's reply. Not kept on a sensitive topic.
    pub reply: Option<String>,
    pub provider: Option<String>,
    /// The provider's id for the message.
    pub reference: Option<String>,
    pub duration: Duration,
    pub time: Timestamp,
}

impl TryFrom<Model> for Attempt {
    type Error = Error;

    fn try_from(row: Model) -> Result<Self> {
        Ok(Self {
            message: MessageId::from_stored(&row.message_id)?,
            position: row.position.map(|position| position as u64),
            outcome: row.outcome.parse().map_err(|_| Error::damaged("attempt"))?,
            status: row.status,
            error: row.error,
            reply: row.reply,
            provider: row.provider,
            reference: row.reference,
            duration: Duration::from_micros(row.duration as u64),
            time: Timestamp::from_micros(row.created_at),
        })
    }
}

fn row(subscription: &Subscription, attempt: &Attempt) -> ActiveModel {
    let text = |text: &Option<String>| text.as_deref().map(|text| storable(text, TEXT_BYTES));
    ActiveModel {
        id: NotSet,
        subscription_id: Set(subscription.id.hex()),
        message_id: Set(attempt.message.hex()),
        position: Set(attempt.position.map(|position| position as i64)),
        outcome: Set(attempt.outcome.to_string()),
        status: Set(attempt.status),
        error: Set(text(&attempt.error)),
        reply: Set(text(&attempt.reply).filter(|_| !subscription.sensitive)),
        provider: Set(text(&attempt.provider)),
        reference: Set(text(&attempt.reference)),
        duration: Set(micros(attempt.duration)),
        created_at: Set(attempt.time.micros()),
    }
}

pub(crate) async fn insert_attempts(
    transaction: &Transaction,
    attempts: Vec<(&Subscription, &Attempt)>,
) -> Result<()> {
    for chunk in attempts.chunks(ROWS_A_STATEMENT) {
        let rows: Vec<_> = chunk.iter().map(|(subscription, attempt)| row(subscription, attempt)).collect();
        Entity::insert_many(rows).exec_without_returning(&**transaction).await?;
    }
    Ok(())
}

impl Broker {
    /// Newest first, each with a number to pass as `before` for the next page.
    pub async fn attempts(
        &self,
        caller: &Caller,
        id: SubscriptionId,
        message: Option<MessageId>,
        before: Option<i64>,
        most: usize,
    ) -> Result<Vec<(i64, Attempt)>> {
        self.authorize(caller, id, Need::Manage).await?.tidy().await?;
        let rows = Entity::find()
            .filter(Column::SubscriptionId.eq(id.hex()))
            .apply_if(message, |query, message| query.filter(Column::MessageId.eq(message.hex())))
            .apply_if(before, |query, before| query.filter(Column::Id.lt(before)))
            .order_by_desc(Column::Id)
            .limit(most as u64)
            .all(&self.0.store.read)
            .await?;
        rows.into_iter().map(|row| Ok((row.id, row.try_into()?))).collect()
    }
}
