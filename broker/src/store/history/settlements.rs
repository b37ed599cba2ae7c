//! Settlements to and from their rows.

use belfry_entity::settlement::{Column, Entity, Model};
use sea_orm::sea_query::OnConflict;
use sea_orm::{ColumnTrait, EntityTrait, IntoActiveModel, QueryFilter, QueryOrder};

use crate::model::{Error, MINUTE, Result, Settlement, Span, SubscriptionId, Timestamp};
use crate::store::{ROWS_PER_STATEMENT, Store, Transaction};

impl TryFrom<Model> for Settlement {
    type Error = Error;

    fn try_from(row: Model) -> Result<Self> {
        let pairs: Vec<(u64, u64)> = serde_json::from_str(&row.ranges)?;
        Ok(Self {
            outcome: row.outcome.parse().map_err(|_| Error::damaged("settlement"))?,
            positions: pairs.into_iter().map(|(start, end)| start..end).collect(),
            opened_at: Timestamp::from_micros(row.opened_at),
            closed_at: Timestamp::from_micros(row.closed_at),
        })
    }
}

impl Span {
    fn to_row(&self, subscription: SubscriptionId) -> Result<Model> {
        let Settlement { outcome, positions, opened_at, closed_at } = &self.settlement;
        let pairs: Vec<_> = positions.iter().map(|range| (range.start, range.end)).collect();
        Ok(Model {
            subscription_id: subscription.hex(),
            opened_at: opened_at.micros(),
            outcome: outcome.to_string(),
            first: positions.first().map_or(0, |range| range.start as i64),
            last: positions.last().map_or(0, |range| range.end as i64 - 1),
            ranges: serde_json::to_string(&pairs)?,
            closed_at: closed_at.micros(),
        })
    }
}

pub(crate) async fn put_spans(transaction: &Transaction, spans: Vec<(SubscriptionId, &Span)>) -> Result<()> {
    for chunk in spans.chunks(ROWS_PER_STATEMENT) {
        let rows = chunk.iter().map(|(id, span)| Ok(span.to_row(*id)?.into_active_model()));
        let rows = rows.collect::<Result<Vec<_>>>()?;
        let replace = OnConflict::columns([Column::SubscriptionId, Column::OpenedAt, Column::Outcome])
            .update_columns([Column::First, Column::Last, Column::Ranges, Column::ClosedAt])
            .to_owned();
        Entity::insert_many(rows).on_conflict(replace).exec_without_returning(&**transaction).await?;
    }
    Ok(())
}

/// The settlements of one position, the latest first.
pub(crate) async fn settlements_of(
    store: &Store,
    id: SubscriptionId,
    position: u64,
    published_at: Timestamp,
) -> Result<Vec<Settlement>> {
    // The margin allows for a row that was already open, and for clocks that differ.
    match settlements_since(store, id, position, published_at - 60 * MINUTE).await? {
        // After a step back of the clock, a message can seem to be settled before it was published.
        none if none.is_empty() => settlements_since(store, id, position, Timestamp::EPOCH).await,
        found => Ok(found),
    }
}

async fn settlements_since(
    store: &Store,
    id: SubscriptionId,
    position: u64,
    earliest: Timestamp,
) -> Result<Vec<Settlement>> {
    let rows = Entity::find()
        .filter(Column::SubscriptionId.eq(id.hex()))
        .filter(Column::OpenedAt.gte(earliest.micros()))
        .filter(Column::First.lte(position as i64))
        .filter(Column::Last.gte(position as i64))
        .order_by_desc(Column::ClosedAt)
        .all(&store.read)
        .await?;
    let mut settlements = rows.into_iter().map(Settlement::try_from).collect::<Result<Vec<_>>>()?;
    settlements.retain(|settlement| settlement.positions.iter().any(|range| range.contains(&position)));
    Ok(settlements)
}
