//! The positions that a block holds for its members.
//!
//! A member that keeps up changes nothing in its progress but the cursor and its endpoint's health. It saves
//! those here, with the version of its own row. A later save of that row makes the entry void.

use serde::{Deserialize, Serialize};

use super::{Tag, pack, unpack};
use crate::model::{Health, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SharedPosition {
    pub version: i64,
    pub cursor: u64,
    pub epoch: Option<u16>,
    pub health: Health,
}

/// The last number holds the epoch plus one, and the health in its two lowest bits.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Entry(Tag, i64, u64, u32);

/// Sorted by tag.
#[derive(Default)]
pub(crate) struct BlockPositions(Vec<Entry>);

impl BlockPositions {
    pub fn unpack(bytes: &[u8]) -> Result<Self> {
        unpack(bytes).map(Self)
    }

    pub fn pack(&self) -> Result<Vec<u8>> {
        if self.0.is_empty() { Ok(Vec::new()) } else { pack(&self.0) }
    }

    /// The member's position, if it goes with this version of its row.
    pub fn get(&self, member: Tag, version: i64) -> Option<SharedPosition> {
        let Entry(_, saved_with, cursor, endpoint) =
            self.0[self.0.binary_search_by_key(&member, |entry| entry.0).ok()?];
        let health = match endpoint & 3 {
            1 => Health::Healthy,
            2 => Health::Degraded,
            _ => Health::Untried,
        };
        let epoch = (endpoint >> 2).checked_sub(1).map(|epoch| epoch as u16);
        (saved_with == version).then_some(SharedPosition { version, cursor, epoch, health })
    }

    /// Of two positions of one member, the further one stays. So a save that comes late moves nothing back.
    pub fn set_all(&mut self, positions: impl IntoIterator<Item = (Tag, SharedPosition)>) {
        self.0.extend(positions.into_iter().map(|(member, position)| {
            let health = match position.health {
                Health::Untried => 0,
                Health::Healthy => 1,
                Health::Degraded => 2,
            };
            let epoch = position.epoch.map_or(0, |epoch| u32::from(epoch) + 1);
            Entry(member, position.version, position.cursor, epoch << 2 | health)
        }));
        self.0.sort_by_key(|entry| entry.0);
        self.0.dedup_by(|later, kept| {
            let is_same_member = later.0 == kept.0;
            if is_same_member && (later.1, later.2) >= (kept.1, kept.2) {
                *kept = *later;
            }
            is_same_member
        });
    }

    /// `members` are sorted. Returns whether it held any of them.
    pub fn remove_all(&mut self, members: &[Tag]) -> bool {
        let before = self.0.len();
        self.0.retain(|entry| members.binary_search(&entry.0).is_err());
        self.0.len() < before
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(version: i64, cursor: u64) -> SharedPosition {
        SharedPosition { version, cursor, epoch: Some(0), health: Health::Healthy }
    }

    #[test]
    fn a_position_holds_for_one_version_and_never_moves_back() {
        let mut block = BlockPositions::default();
        block.set_all([(Tag(9), at(0, 5)), (Tag(2), at(3, 7))]);
        block.set_all([(Tag(9), at(0, 4)), (Tag(2), at(4, 1))]);
        let block = BlockPositions::unpack(&block.pack().unwrap()).unwrap();
        assert_eq!([block.get(Tag(9), 0), block.get(Tag(2), 4)], [Some(at(0, 5)), Some(at(4, 1))]);
        assert_eq!([block.get(Tag(9), 1), block.get(Tag(2), 3), block.get(Tag(3), 0)], [None; 3]);
    }

    #[test]
    fn the_stored_form_is_fixed() {
        let mut block = BlockPositions::default();
        block.set_all([(Tag(7), at(1, 300))]);
        let stored = [1, 1, 7, 0, 0, 0, 0, 0, 0, 0, 2, 0xac, 2, 5];
        assert_eq!(block.pack().unwrap(), stored);
        assert!(BlockPositions::unpack(&stored[..13]).is_err() && BlockPositions::unpack(&[2, 0]).is_err());
        assert!(block.remove_all(&[Tag(7)]) && block.pack().unwrap().is_empty());
    }
}
