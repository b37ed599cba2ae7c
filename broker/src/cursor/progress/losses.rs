//! Counts what a subscription has lost, until a system event reports it. The count is saved with the
//! progress, so a crash or another node's save neither drops nor repeats it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::model::{Loss, LossCause, Timestamp};

/// The least time between two events about one subscription and cause.
const REPORT_INTERVAL: Duration = Duration::from_mins(1);
/// Beyond this the oldest ranges are joined, and a later loss between them goes uncounted.
const MAX_RANGES: usize = 128;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Losses {
    unreported: Vec<Loss>,
    reported_at: BTreeMap<LossCause, Timestamp>,
    /// Positions that are counted but still unsettled, because a follower reads ahead of its acks. Each new
    /// connection reads them again. The ranges are sorted and do not touch.
    counted: Vec<Range<u64>>,
}

impl Losses {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Counts `positions` as lost, except those counted before and `spared` more. Returns how many it
    /// counted.
    pub fn count(&mut self, cause: LossCause, positions: Range<u64>, spared: u64) -> u64 {
        let overlap = |range: &Range<u64>| {
            range.end.min(positions.end).saturating_sub(range.start.max(positions.start))
        };
        let known = self.counted.iter().map(overlap).fold(spared, u64::saturating_add);
        let count = positions.end.saturating_sub(positions.start).saturating_sub(known);
        if count > 0 {
            let loss = Loss { cause, count, from: positions.start, to: positions.end - 1 };
            match self.unreported.iter_mut().find(|earlier| earlier.cause == cause) {
                Some(earlier) => earlier.add(loss),
                None => self.unreported.push(loss),
            }
        }
        count
    }

    /// Keeps `positions` from being counted again while they are unsettled.
    pub fn remember(&mut self, mut positions: Range<u64>) {
        self.counted.retain(|range| {
            let apart = range.end < positions.start || positions.end < range.start;
            if !apart {
                positions = range.start.min(positions.start)..range.end.max(positions.end);
            }
            apart
        });
        let index = self.counted.partition_point(|range| range.start < positions.start);
        self.counted.insert(index, positions);
        if self.counted.len() > MAX_RANGES {
            self.counted[0].end = self.counted.remove(1).end;
        }
    }

    pub fn forget_before(&mut self, position: u64) {
        self.counted.retain(|range| range.end > position);
    }

    /// Takes the losses that may be reported now.
    pub fn take_due(&mut self, now: Timestamp) -> Vec<Loss> {
        // A time far in the future was recorded before the clock stepped back.
        self.reported_at.retain(|_, at| now.since(*at).max(at.since(now)) < REPORT_INTERVAL);
        let due: Vec<_> =
            self.unreported.extract_if(.., |loss| !self.reported_at.contains_key(&loss.cause)).collect();
        self.reported_at.extend(due.iter().map(|loss| (loss.cause, now)));
        due
    }

    /// How long until the next loss may be reported, if there is one.
    pub fn next_due(&self, now: Timestamp) -> Option<Duration> {
        let wait = |at: &Timestamp| REPORT_INTERVAL.saturating_sub(now.since(*at));
        self.unreported
            .iter()
            .map(|loss| self.reported_at.get(&loss.cause).map_or(Duration::ZERO, wait))
            .min()
    }
}

#[cfg(test)]
mod tests {
    use super::LossCause::{Retention, Ttl};
    use super::*;

    #[test]
    fn losses_of_one_cause_are_summed_into_one_report_per_minute() {
        let (mut losses, now) = (Losses::default(), Timestamp::from_micros(1));
        losses.count(Ttl, 0..1, 0);
        assert_eq!(losses.take_due(now), [Loss { cause: Ttl, count: 1, from: 0, to: 0 }]);
        losses.count(Ttl, 3..4, 0);
        losses.count(Ttl, 7..8, 0);
        losses.count(Retention, 8..20, 2);
        let soon = now + REPORT_INTERVAL / 4;
        assert_eq!(losses.take_due(soon), [Loss { cause: Retention, count: 10, from: 8, to: 19 }]);
        assert_eq!(losses.next_due(soon), Some(REPORT_INTERVAL * 3 / 4));
        assert_eq!(losses.take_due(now + REPORT_INTERVAL), [Loss { cause: Ttl, count: 2, from: 3, to: 7 }]);
        assert_eq!(losses.next_due(now + REPORT_INTERVAL), None);
    }

    #[test]
    fn a_remembered_position_is_counted_once() {
        let mut losses = Losses::default();
        [6..7, 2..3, 3..5, 6..7].into_iter().for_each(|range| losses.remember(range));
        assert_eq!((losses.count(Ttl, 3..4, 0), losses.count(Retention, 0..10, 0)), (0, 6));
        (0..1000).for_each(|n| losses.remember(10 + 2 * n..11 + 2 * n));
        assert_eq!((losses.counted.len(), losses.count(Ttl, 12..13, 0)), (MAX_RANGES, 0));
    }
}
