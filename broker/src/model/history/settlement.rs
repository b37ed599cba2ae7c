//! Ranges of positions that were settled in the same way. A steady stream extends one row for a
//! minute, so its history costs one row per minute.

use std::ops::Range;

use crate::model::word::words;
use crate::model::{MINUTE, Timestamp};

/// A row with this many ranges is not extended further.
const FULL_SPAN: usize = 128;

words!(Outcome, "outcome" {
    Delivered = "delivered",
    /// Covered by a cumulative ack, which also covers messages that the filter left out.
    Acknowledged = "acknowledged",
    Dead = "dead",
    /// Skipped by a seek or by a consumer.
    Skipped = "skipped",
    /// Its TTL ran out first.
    Expired = "expired",
    /// Retention removed it first.
    Lost = "lost",
});

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settlement {
    pub outcome: Outcome,
    /// Sorted ranges that do not touch.
    pub positions: Vec<Range<u64>>,
    /// When the first and the last of them were saved. No two settlements of a subscription have the same
    /// `opened_at`.
    pub opened_at: Timestamp,
    pub closed_at: Timestamp,
}

/// A settlement that may still grow.
#[derive(Clone)]
pub(crate) struct Span {
    pub settlement: Settlement,
    pub changed: bool,
}

impl Span {
    /// Adds `settled` to those of the `open` spans that are recent and small enough, or to new spans.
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
            Self::join_ranges(&mut span.settlement.positions);
        }
        spans
    }

    /// Sorts them, and joins those that touch.
    pub fn join_ranges(positions: &mut Vec<Range<u64>>) {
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
