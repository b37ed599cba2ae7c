//! Which progress fits in its block's row, and so needs no write of its own row.

use super::{Hold, Progress};
use crate::model::{Result, SharedPosition, Timestamp};
use crate::store::SavedProgress;

/// All that a row without exceptions holds besides a [`SharedPosition`]. Serials need no saving for the pool,
/// which holds no receipt across a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PlainRow {
    seeks: u64,
    dead_count: u64,
    leases: u64,
    retried_at: Option<Timestamp>,
}

impl Progress {
    pub fn from_saved(saved: &SavedProgress) -> Result<Self> {
        let mut progress = Self::from_row(&saved.row)?;
        if let Some(SharedPosition { cursor, epoch, health, .. }) = saved.shared {
            progress.pass(cursor);
            (progress.endpoint.epoch, progress.endpoint.health) = (epoch, health);
        }
        Ok(progress)
    }

    /// What its row would hold, if it has no exceptions.
    pub fn plain_row(&self) -> Option<PlainRow> {
        self.apart_from_open().filter(|_| self.open.is_empty())
    }

    /// The position that saves this progress, if the stored row says all the rest. First attempts that are
    /// under way just before the cursor are saved as not yet begun.
    pub fn shared_position(&self, stored: Option<PlainRow>, version: i64) -> Option<SharedPosition> {
        let cursor = self.first_unsettled();
        let fits = stored.is_some()
            && stored == self.apart_from_open()
            && self.cursor - cursor == self.open.len() as u64
            && self.open.values().all(|it| it.hold == Hold::Sending && it.attempts == 1 && !it.replayed);
        fits.then_some(SharedPosition {
            version,
            cursor,
            epoch: self.endpoint.epoch,
            health: self.endpoint.health,
        })
    }

    fn apart_from_open(&self) -> Option<PlainRow> {
        // Every field is named, so that a new one is not overlooked.
        let Self {
            cursor: _,
            open: _,
            schedule: _,
            serial: _,
            ref replays_ahead,
            ref losses,
            seeks,
            dead_count,
            leases,
            failing_since,
            endpoint: crate::model::EndpointRecord { epoch: _, health: _, failed_at, retried_at, retry_after },
        } = *self;
        let is_plain = replays_ahead.is_empty()
            && losses.is_empty()
            && [failing_since, failed_at, retry_after] == [None; 3];
        is_plain.then_some(PlainRow { seeks, dead_count, leases, retried_at })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;
    use crate::model::{Health, LossCause, SubscriptionId};

    fn act(progress: &mut Progress, action: u8, pick: usize) {
        let open: Vec<_> = progress.open().map(|(position, _)| position).collect();
        match (action, open.get(pick % open.len().max(1)).copied()) {
            (0..=3, _) => _ = progress.hand_out(progress.cursor(), Hold::Sending),
            (4..=9, Some(position)) => _ = progress.remove(position),
            (10, Some(position)) => progress.hold(position, Hold::Waiting(Timestamp::from_micros(9))),
            (11, Some(position)) => _ = progress.hand_out(position, Hold::Sending),
            (12, _) => progress.pass(progress.cursor() + 2),
            (13, _) => _ = progress.seek(pick as u64 % (progress.cursor() + 1)),
            (14, _) => progress.reopen(pick as u64 % (progress.cursor() + 2)),
            (15, _) => progress.endpoint.health = [Health::Healthy, Health::Degraded][pick % 2],
            (16, _) => progress.dead_count += 1,
            (17, _) => progress.endpoint.retry_after = (pick.is_multiple_of(4)).then_some(Timestamp::EPOCH),
            (18, _) if pick.is_multiple_of(8) => _ = progress.count_loss(LossCause::Ttl, 0..1),
            _ => {}
        }
    }

    /// What is yet to be sent after a restart, and with how many attempts behind it.
    fn unsettled(progress: &Progress, end: u64) -> Vec<(u64, u32)> {
        let open = progress.open().map(|(position, open)| (position, open.attempts));
        open.chain((progress.cursor()..end).map(|position| (position, 0))).collect()
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn saving_in_the_block_restores_what_saving_the_row_would(
            actions in prop::collection::vec((0..19u8, 0..64usize, any::<bool>()), 0..60),
        ) {
            let (id, mut progress) = (SubscriptionId(1), Progress::at(0));
            let mut saved = SavedProgress { row: progress.to_row(id, 0).unwrap(), shared: None };
            let mut stored = progress.plain_row();
            for (action, pick, saves) in actions {
                act(&mut progress, action, pick);
                if !saves {
                    continue;
                }
                let own = progress.to_row(id, saved.row.version + 1).unwrap();
                let expected = Progress::from_row(&own).unwrap();
                match progress.shared_position(stored, saved.row.version) {
                    Some(shared) => {
                        prop_assert!(shared.cursor >= saved.cursor());
                        saved.shared = Some(shared);
                    }
                    None => (saved, stored) = (SavedProgress { row: own, shared: None }, progress.plain_row()),
                }
                let (restored, end) = (Progress::from_saved(&saved).unwrap(), progress.cursor() + 1);
                prop_assert_eq!(unsettled(&restored, end), unsettled(&expected, end));
                let rest = |it: &Progress| Progress { cursor: 0, open: <_>::default(), schedule: <_>::default(), ..it.clone() };
                prop_assert_eq!(rest(&restored), rest(&expected));
            }
        }
    }

    #[test]
    fn a_subscription_that_keeps_up_needs_no_row_of_its_own() {
        let mut progress = Progress::at(4);
        let stored = progress.plain_row();
        let saved_at = |progress: &Progress| progress.shared_position(stored, 0).map(|shared| shared.cursor);
        progress.hand_out(4, Hold::Sending);
        progress.hand_out(5, Hold::Sending);
        assert_eq!(saved_at(&progress), Some(4));
        progress.remove(5);
        assert_eq!(saved_at(&progress), None);
        progress.remove(4);
        assert_eq!(saved_at(&progress), Some(6));
    }
}
