//! The delivery log: the successful sends to a block's members, packed to a few bytes each.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Tag, pack, unpack};
use crate::model::{LAST_POSITION, MINUTE, Outcome, Result, Settlement, Span, Timestamp};

/// The unit of durations, in microseconds. Times are in milliseconds.
const DURATION_UNIT: u64 = 100;
/// Statuses are stored as their distance from this one, so that most take one byte.
const USUAL_STATUS: i32 = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LoggedDelivery {
    pub member: Tag,
    pub position: u64,
    /// When the send ended.
    pub time: Timestamp,
    /// The peer's own code.
    pub status: Option<i32>,
    pub duration: Duration,
}

/// Position and time, each as the step from the member's previous delivery, or else from the row's origin.
/// Then the status, with 0 for none counted as a status, and the duration.
#[derive(Serialize, Deserialize)]
struct Step(i64, i64, i32, u64);

#[derive(Default, Serialize, Deserialize)]
struct Packed {
    /// A position and a time.
    origin: (i64, i64),
    members: Vec<(Tag, Vec<Step>)>,
}

impl LoggedDelivery {
    fn place(&self) -> (i64, i64) {
        (self.position as i64, self.time.micros() / 1000)
    }

    /// It sorts them by member, and keeps the order of each member's.
    pub fn pack_all(all: &mut [Self]) -> Result<Vec<u8>> {
        all.sort_by_key(|delivery| delivery.member);
        let Some(origin) = all.first().map(Self::place) else { return Ok(Vec::new()) };
        let steps = |of_member: &[Self]| {
            let mut last = origin;
            let step = |delivery: &Self| {
                let (to, from) = (delivery.place(), std::mem::replace(&mut last, delivery.place()));
                let status = delivery.status.unwrap_or(0).wrapping_sub(USUAL_STATUS);
                let duration = (delivery.duration.as_micros() as u64).div_ceil(DURATION_UNIT);
                Step(to.0.wrapping_sub(from.0), to.1.wrapping_sub(from.1), status, duration)
            };
            (of_member[0].member, of_member.iter().map(step).collect())
        };
        pack(&Packed { origin, members: all.chunk_by(|a, b| a.member == b.member).map(steps).collect() })
    }

    pub fn unpack_all(bytes: &[u8]) -> Result<Vec<Self>> {
        let Packed { origin, members } = unpack(bytes)?;
        let mut all = Vec::new();
        for (member, steps) in members {
            let (mut position, mut millis) = origin;
            for Step(position_step, time_step, status, duration) in steps {
                (position, millis) = (position.wrapping_add(position_step), millis.wrapping_add(time_step));
                all.push(Self {
                    member,
                    position: position as u64 & LAST_POSITION,
                    time: Timestamp::from_micros(millis.saturating_mul(1000)),
                    status: Some(status.wrapping_add(USUAL_STATUS)).filter(|status| *status != 0),
                    duration: Duration::from_micros(duration.saturating_mul(DURATION_UNIT)),
                });
            }
        }
        Ok(all)
    }

    /// One member's deliveries, in their order, as settlements of up to a minute each.
    pub fn settlements(mut of_member: &[Self]) -> Vec<Settlement> {
        let mut settlements = Vec::new();
        while let Some(first) = of_member.first() {
            let count = of_member.iter().take_while(|it| it.time.since(first.time) < MINUTE).count();
            let (together, rest) = of_member.split_at(count);
            let mut positions = together.iter().map(|it| it.position..it.position + 1).collect();
            Span::join_ranges(&mut positions);
            let times = || together.iter().map(|it| it.time);
            let (opened_at, closed_at) =
                (times().fold(first.time, Ord::min), times().fold(first.time, Ord::max));
            settlements.push(Settlement { outcome: Outcome::Delivered, positions, opened_at, closed_at });
            of_member = rest;
        }
        settlements
    }
}

fn anchor(position: u64, level: u32) -> i64 {
    (position >> level << 6 | u64::from(level)) as i64
}

/// Names the smallest range that holds `first..=last` and is aligned to its length, a power of two.
pub(crate) fn anchor_of(first: u64, last: u64) -> i64 {
    anchor(first, u64::BITS - (first ^ last).leading_zeros())
}

/// The anchor of every range that holds `position`. So a search by position is a few dozen lookups.
pub(crate) fn anchors_around(position: u64) -> impl Iterator<Item = i64> {
    (0..=LAST_POSITION.count_ones()).map(move |level| anchor(position, level))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    fn delivery(member: u64, position: u64, millis: i64, status: Option<i32>, tenths: u64) -> LoggedDelivery {
        let (time, duration) = (Timestamp::from_micros(millis * 1000), Duration::from_micros(tenths * 100));
        LoggedDelivery { member: Tag(member), position, time, status, duration }
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn deliveries_come_back_as_they_were(
            rows in prop::collection::vec(
                (0..4u64, 0..=LAST_POSITION, 0..1i64 << 44, prop::option::of(1..1000), 0..1u64 << 30), 0..30),
        ) {
            let mut all: Vec<_> = rows.into_iter().map(|(a, b, c, d, e)| delivery(a, b, c, d, e)).collect();
            let packed = LoggedDelivery::pack_all(&mut all).unwrap();
            prop_assert_eq!(LoggedDelivery::unpack_all(&packed).unwrap(), all);
        }

        #[test]
        fn any_bytes_unpack_or_fail(rest in prop::collection::vec(prop_oneof![0..4u8, any::<u8>()], 0..40)) {
            if let Ok(all) = LoggedDelivery::unpack_all(&[&[1], &rest[..]].concat()) {
                prop_assert!(LoggedDelivery::settlements(&all).len() <= all.len());
            }
        }

        #[test]
        fn a_range_is_found_from_each_of_its_positions(three in prop::array::uniform3(0..=LAST_POSITION), shift in 0..48) {
            let mut three = three.map(|position| position >> shift);
            three.sort_unstable();
            prop_assert!(anchors_around(three[1]).any(|anchor| anchor == anchor_of(three[0], three[2])));
        }
    }

    #[test]
    fn the_stored_form_is_fixed() {
        let mut all = [delivery(7, 3, 10, Some(204), 25), delivery(7, 4, 12, None, 1)];
        let stored = [1, 6, 20, 1, 7, 0, 0, 0, 0, 0, 0, 0, 2, 0, 0, 8, 25, 2, 4, 0x8f, 3, 1];
        assert_eq!(LoggedDelivery::pack_all(&mut all).unwrap(), stored);
    }

    #[test]
    fn a_settlement_covers_up_to_a_minute() {
        let all = [(1, 0), (0, 5), (3, 59_000), (4, 60_000)].map(|(at, ms)| delivery(7, at, ms, None, 1));
        let positions: Vec<_> =
            LoggedDelivery::settlements(&all).into_iter().map(|it| it.positions).collect();
        assert_eq!(format!("{positions:?}"), "[[0..2, 3..4], [4..5]]");
    }
}
