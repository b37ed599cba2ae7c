//! Ranges of positions that were settled in the same way. A steady stream extends one row for a
//! minute, so its history costs a row a minute.

use std::ops::Range;

use belfry_entity::settlement::{Column, Entity, Model};
use sea_orm::sea_query::OnConflict;
use sea_orm::{ColumnTrait, EntityTrait, IntoActiveModel, QueryFilter, QueryOrder, QuerySelect, QueryTrait};

use crate::access::Need;
use crate::store::{ROWS_A_STATEMENT, Transaction};
use crate::time::MINUTE;
use crate::word::words;
use crate::{Broker, Caller, Error, Result, SubscriptionId, Timestamp};

/// A row with this many ranges is not extended further.
const FULL_SPAN: usize = 128;

words!(Outcome, "outcome" {
    Delivered = "delivered",
    /// Covered by a cumulative ack, which also covers messages that the filter left out.
    Acknowledged = "acknowledged",
    Dead = "dead",
    /// Passed over by a seek, or skipped by a consumer.
    Skipped = "skipped",
    /// Its TTL ran out first.
    Expired = "expired",
    /// Retention took it first.
    Lost = "lost",
});

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settlement {
    pub outcome: Outcome,
    /// In order, and apart from each other.
    pub positions: Vec<Range<u64>>,
    /// When the first and the last of them were saved. No two of a subscription open at once.
    pub opened_at: Timestamp,
    pub closed_at: Timestamp,
}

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

/// A settlement that may still grow.
#[derive(Clone)]
pub(crate) struct Span {
    settlement: Settlement,
    pub changed: bool,
}

impl Span {
    /// The spans that hold `settled` too: those of `open` that are young and small, or new ones.
    pub fn extend(open: &[Self], settled: &[(Outcome, Range<u64>)], now: Timestamp) -> Vec<Self> {
        let young = open.iter().map(|span| &span.settlement);
        let young = young.filter(|s| now.since(s.opened_at) < MINUTE && s.positions.len() < FULL_SPAN);
        let mut spans: Vec<_> = young.map(|s| Self { settlement: s.clone(), changed: false }).collect();
        for (outcome, positions) in settled {
            let index =
                spans.iter().position(|span| span.settlement.outcome == *outcome).unwrap_or_else(|| {
                    let opened_at = Timestamp::from_micros(now.micros() + spans.len() as i64);
                    let settlement =
                        Settlement { outcome: *outcome, positions: Vec::new(), opened_at, closed_at: now };
                    spans.push(Self { settlement, changed: true });
                    spans.len() - 1
                });
            let Self { settlement, changed } = &mut spans[index];
            settlement.positions.push(positions.clone());
            (settlement.closed_at, *changed) = (now, true);
        }
        for span in spans.iter_mut().filter(|span| span.changed) {
            let positions = &mut span.settlement.positions;
            positions.sort_by_key(|range| range.start);
            positions.dedup_by(|next, kept| {
                let touches = next.start <= kept.end;
                if touches {
                    kept.end = kept.end.max(next.end);
                }
                touches
            });
            positions.shrink_to_fit();
        }
        spans
    }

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
    for chunk in spans.chunks(ROWS_A_STATEMENT) {
        let rows = chunk.iter().map(|(id, span)| Ok(span.to_row(*id)?.into_active_model()));
        let rows = rows.collect::<Result<Vec<_>>>()?;
        let replace = OnConflict::columns([Column::SubscriptionId, Column::OpenedAt, Column::Outcome])
            .update_columns([Column::First, Column::Last, Column::Ranges, Column::ClosedAt])
            .to_owned();
        Entity::insert_many(rows).on_conflict(replace).exec_without_returning(&**transaction).await?;
    }
    Ok(())
}

impl Broker {
    /// Newest first. For the next page, pass the last one's `opened_at` as `before`.
    pub async fn settlements(
        &self,
        caller: &Caller,
        id: SubscriptionId,
        before: Option<Timestamp>,
        most: usize,
    ) -> Result<Vec<Settlement>> {
        self.authorize(caller, id, Need::Manage).await?.tidy().await?;
        let rows = Entity::find()
            .filter(Column::SubscriptionId.eq(id.hex()))
            .apply_if(before, |query, before| query.filter(Column::OpenedAt.lt(before.micros())))
            .order_by_desc(Column::OpenedAt)
            .limit(most as u64)
            .all(&self.0.store.read)
            .await?;
        rows.into_iter().map(Settlement::try_from).collect()
    }

    /// The settlements of one position, the latest first.
    pub(super) async fn settlements_of(
        &self,
        id: SubscriptionId,
        position: u64,
        published_at: Timestamp,
    ) -> Result<Vec<Settlement>> {
        // The margin allows for a row that was already open, and for clocks that differ.
        match self.settlements_since(id, position, published_at - 60 * MINUTE).await? {
            // After a step back of the clock, a message is settled before it was published.
            none if none.is_empty() => self.settlements_since(id, position, Timestamp::EPOCH).await,
            found => Ok(found),
        }
    }

    async fn settlements_since(
        &self,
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
            .all(&self.0.store.read)
            .await?;
        let mut settlements = rows.into_iter().map(Settlement::try_from).collect::<Result<Vec<_>>>()?;
        settlements.retain(|settlement| settlement.positions.iter().any(|range| range.contains(&position)));
        Ok(settlements)
    }
}

#[cfg(test)]
mod tests {
    use super::Outcome::*;
    use super::*;

    #[test]
    fn a_steady_stream_extends_one_row_for_a_minute() {
        let now = Timestamp::from_micros(1);
        let first = Span::extend(&[], &[(Delivered, 2..3), (Dead, 1..2), (Delivered, 0..1)], now);
        let second = Span::extend(&first, &[(Delivered, 3..9)], now + MINUTE / 2);
        assert_eq!(second[0].settlement.positions, [0..1, 2..9]);
        assert_eq!(
            (second[0].settlement.opened_at, second[0].changed, second[1].changed),
            (now, true, false)
        );
        let third = Span::extend(&second, &[(Delivered, 9..10), (Delivered, 11..12)], now + 2 * MINUTE);
        assert_eq!((third.len(), &third[0].settlement.positions[..]), (1, &[9..10, 11..12][..]));
    }
}
