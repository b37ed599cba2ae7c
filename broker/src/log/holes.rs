//! The holes that a feed has recently found, so that each of its readers need not find them again.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::model::LossCause;

const MAX_HOLES: usize = 64;
/// After this the storage is asked again, because an operator may have repaired the message.
const REMEMBER_FOR: Duration = Duration::from_mins(1);

#[derive(Default)]
pub(super) struct Holes(Mutex<VecDeque<(Range<u64>, LossCause, Instant)>>);

impl Holes {
    pub fn add(&self, positions: Range<u64>, cause: LossCause) {
        let mut holes = self.0.lock();
        if holes.len() == MAX_HOLES {
            holes.pop_front();
        }
        holes.push_back((positions, cause, Instant::now()));
    }

    /// The end and the cause of the hole that `position` is in.
    pub fn around(&self, position: u64) -> Option<(u64, LossCause)> {
        let mut holes = self.0.lock();
        holes.retain(|(_, _, found_at)| found_at.elapsed() < REMEMBER_FOR);
        let (positions, cause, _) = holes.iter().find(|(positions, ..)| positions.contains(&position))?;
        Some((positions.end, *cause))
    }
}
