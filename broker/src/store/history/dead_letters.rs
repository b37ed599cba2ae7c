//! Dead letters. Each keeps a copy of its message, whatever the topic's retention.
//!
//! Replay only marks rows. The subscription opens them as it has room, so any number can be replayed.

use std::sync::Arc;

use belfry_entity::dead_letter::{Column, Entity, Model};
use belfry_entity::held_message;
use sea_orm::sea_query::{Expr, OnConflict, Query};
use sea_orm::{
    ColumnTrait, Condition, EntityTrait, IntoActiveModel, Order, PaginatorTrait, QueryFilter, QueryOrder,
    QuerySelect,
};

use super::KEPT_FOR;
use crate::access::Need;
use crate::catalog::Change;
use crate::log::{Feed, Record};
use crate::store::{BODIES_A_STATEMENT, ROWS_A_STATEMENT, Store, Transaction};
use crate::{Broker, Caller, Error, LAST_POSITION, Message, MessageId, Result, SubscriptionId, Timestamp};

#[derive(Clone, Debug)]
pub struct DeadLetter {
    /// Counts from 0 for the subscription's life.
    pub number: u64,
    pub message: MessageId,
    pub position: u64,
    /// A stable word.
    pub cause: String,
    pub detail: String,
    pub attempts: u32,
    pub time: Timestamp,
}

/// Which of a subscription's dead letters are meant. The default is all.
#[derive(Clone, Debug, Default)]
pub struct DeadLetters {
    pub cause: Option<String>,
    pub positions: Option<Vec<u64>>,
    /// Numbers from this one on.
    pub from: Option<u64>,
    /// Numbers below this one.
    pub below: Option<u64>,
}

/// A dead letter that is not saved yet.
pub(crate) struct Buried {
    pub number: u64,
    pub message: Arc<Message>,
    pub cause: &'static str,
    pub detail: String,
    pub attempts: u32,
    pub at: Timestamp,
}

impl DeadLetters {
    fn condition(&self, id: SubscriptionId) -> Result<Condition> {
        if self.positions.as_ref().is_some_and(|positions| positions.len() > 1000) {
            return Err(Error::invalid("At most 1,000 positions may be named at once."));
        }
        let stored = |number: u64| number.min(LAST_POSITION) as i64;
        Ok(Condition::all()
            .add(Column::SubscriptionId.eq(id.hex()))
            .add(Column::Replaying.eq(false))
            .add_option(self.cause.as_ref().map(|cause| Column::Cause.eq(cause.replace('\0', " "))))
            .add_option(
                self.positions.as_ref().map(|list| Column::Position.is_in(list.iter().copied().map(stored))),
            )
            .add_option(self.from.map(|from| Column::Number.gte(stored(from))))
            .add_option(self.below.map(|below| Column::Number.lt(stored(below)))))
    }
}

impl TryFrom<Model> for DeadLetter {
    type Error = Error;

    fn try_from(row: Model) -> Result<Self> {
        Ok(Self {
            number: row.number as u64,
            message: MessageId::from_stored(&row.message_id)?,
            position: row.position as u64,
            cause: row.cause,
            detail: row.detail,
            attempts: row.attempts as u32,
            time: Timestamp::from_micros(row.created_at),
        })
    }
}

impl Broker {
    /// By number: the oldest first, or with `newest_first` the other way round.
    pub async fn dead_letters(
        &self,
        caller: &Caller,
        id: SubscriptionId,
        which: &DeadLetters,
        newest_first: bool,
        most: usize,
    ) -> Result<Vec<DeadLetter>> {
        self.authorize(caller, id, Need::Manage).await?.tidy().await?;
        let order = if newest_first { Order::Desc } else { Order::Asc };
        let rows =
            Entity::find().filter(which.condition(id)?).order_by(Column::Number, order).limit(most as u64);
        rows.all(&self.0.store.read).await?.into_iter().map(DeadLetter::try_from).collect()
    }

    pub async fn count_dead_letters(
        &self,
        caller: &Caller,
        id: SubscriptionId,
        which: &DeadLetters,
    ) -> Result<u64> {
        self.authorize(caller, id, Need::Manage).await?.tidy().await?;
        Ok(Entity::find().filter(which.condition(id)?).count(&self.0.store.read).await?)
    }

    /// The message of a dead letter that [`Self::dead_letters`] gave this caller.
    pub async fn dead_message(
        &self,
        caller: &Caller,
        id: SubscriptionId,
        letter: &DeadLetter,
    ) -> Result<Option<Arc<Message>>> {
        let cursor = self.authorize(caller, id, Need::Manage).await?;
        held_message(&self.0.store, &cursor.feed, letter.position).await
    }

    /// Has them sent again, each with a fresh count of attempts. Returns how many.
    pub async fn replay_dead_letters(
        &self,
        caller: &Caller,
        id: SubscriptionId,
        which: &DeadLetters,
    ) -> Result<u64> {
        let cursor = self.authorize(caller, id, Need::Manage).await?;
        cursor.subscription().life.require_unexpired(Timestamp::now())?;
        cursor.tidy().await?;
        let condition = which.condition(id)?;
        let positions =
            Query::select().column(Column::Position).from(Entity).cond_where(condition.clone()).to_owned();
        let mut edit = self.edit().await?;
        held_message::Entity::update_many()
            .col_expr(held_message::Column::HeldUntil, Expr::value((Timestamp::now() + KEPT_FOR).micros()))
            .filter(held_message::Column::TopicId.eq(cursor.feed.topic.0))
            .filter(held_message::Column::Position.in_subquery(positions))
            .exec(edit.db())
            .await?;
        let marked = Entity::update_many().col_expr(Column::Replaying, Expr::value(true)).filter(condition);
        let marked = marked.exec(edit.db()).await?.rows_affected;
        edit.changed(Change::Replay(id));
        edit.commit().await?;
        Ok(marked)
    }

    /// Returns how many.
    pub async fn discard_dead_letters(
        &self,
        caller: &Caller,
        id: SubscriptionId,
        which: &DeadLetters,
    ) -> Result<u64> {
        self.authorize(caller, id, Need::Manage).await?.tidy().await?;
        let transaction = self.0.store.begin().await?;
        let deleted = Entity::delete_many().filter(which.condition(id)?).exec(&*transaction).await?;
        transaction.commit().await?;
        Ok(deleted.rows_affected)
    }

    /// The latest dead letter of a position, and whether it waits to be replayed.
    pub(super) async fn dead_letter_of(
        &self,
        id: SubscriptionId,
        position: u64,
    ) -> Result<Option<(DeadLetter, bool)>> {
        let rows = Entity::find()
            .filter(Column::SubscriptionId.eq(id.hex()))
            .filter(Column::Position.eq(position as i64));
        let latest = rows.all(&self.0.store.read).await?.into_iter().max_by_key(|row| row.number);
        latest
            .map(|row| (row.replaying, row))
            .map(|(replaying, row)| Ok((row.try_into()?, replaying)))
            .transpose()
    }
}

pub(crate) async fn insert_dead_letters(
    transaction: &Transaction,
    mut buried: Vec<(SubscriptionId, &Feed, &Buried)>,
) -> Result<()> {
    // Subscriptions share the copies, so a fixed order keeps two nodes from deadlocking on them.
    buried.sort_by_key(|(_, feed, letter)| (feed.topic, letter.message.position));
    for chunk in buried.chunks(BODIES_A_STATEMENT) {
        let (mut letters, mut copies) = (Vec::new(), std::collections::BTreeMap::new());
        for (id, feed, Buried { number, message, cause, detail, attempts, at }) in chunk {
            let position = message.position as i64;
            let letter = Model {
                subscription_id: id.hex(),
                number: *number as i64,
                position,
                message_id: message.id.hex(),
                cause: (*cause).into(),
                detail: detail.clone(),
                attempts: *attempts as i32,
                replaying: false,
                created_at: at.micros(),
            };
            let copy = held_message::Model {
                topic_id: feed.topic.0,
                position,
                published_at: message.published_at.micros(),
                publisher_id: message.content.publisher_id.clone(),
                body: feed.encode(&message.content)?,
                held_until: (*at + KEPT_FOR).micros(),
            };
            letters.push(letter.into_active_model());
            copies.insert((feed.topic, position), copy.into_active_model());
        }
        Entity::insert_many(letters).exec_without_returning(&**transaction).await?;
        let prolong = OnConflict::columns([held_message::Column::TopicId, held_message::Column::Position])
            .update_column(held_message::Column::HeldUntil)
            .to_owned();
        let copies = held_message::Entity::insert_many(copies.into_values()).on_conflict(prolong);
        copies.exec_without_returning(&**transaction).await?;
    }
    Ok(())
}

pub(crate) async fn remove_dead_letters(
    transaction: &Transaction,
    id: SubscriptionId,
    numbers: &[u64],
) -> Result<()> {
    for chunk in numbers.chunks(ROWS_A_STATEMENT) {
        let numbers = Column::Number.is_in(chunk.iter().map(|number| *number as i64));
        Entity::delete_many()
            .filter(Column::SubscriptionId.eq(id.hex()))
            .filter(numbers)
            .exec(&**transaction)
            .await?;
    }
    Ok(())
}

/// The numbers and positions of the dead letters that are next in line for replay.
pub(crate) async fn replay_queue(store: &Store, id: SubscriptionId, most: usize) -> Result<Vec<(u64, u64)>> {
    let rows = Entity::find()
        .filter(Column::Replaying.eq(true))
        .filter(Column::SubscriptionId.eq(id.hex()))
        .order_by_asc(Column::Number)
        .limit(most as u64)
        .all(&store.read)
        .await?;
    Ok(rows.iter().map(|row| (row.number as u64, row.position as u64)).collect())
}

pub(crate) async fn held_message(store: &Store, feed: &Feed, position: u64) -> Result<Option<Arc<Message>>> {
    let row = held_message::Entity::find_by_id((feed.topic.0, position as i64)).one(&store.read).await?;
    row.map(|row| {
        let published_at = Timestamp::from_micros(row.published_at);
        feed.decode(Record { position, published_at, publisher_id: row.publisher_id, body: row.body.into() })
            .map(Arc::new)
    })
    .transpose()
}
