//! Blocks: the subscriptions of a topic that share rows for their positions and their deliveries.
//!
//! A subscription's block follows from its id, so nothing has to be numbered. A topic has up to 1,024 blocks,
//! and each lies within one shard.

mod deliveries;
mod positions;

use std::cmp::Ordering;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(crate) use deliveries::{LoggedDelivery, anchor_of, anchors_around};
pub(crate) use positions::{BlockPositions, SharedPosition};

use crate::model::{Code, Error, Result, SubscriptionId, TopicId};

/// The lowest bits of a subscription's id are its shard.
pub(crate) const SHARD_BITS: u32 = 6;
const BLOCK_BITS: u32 = 10;
/// The first byte of each packed value. The rest is in Postcard's wire format.
const FORMAT: u8 = 1;

/// A topic's id, with the block's number in its lowest bits. If two topics had the same high bits, they would
/// only share rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct BlockId(pub i64);

impl BlockId {
    pub fn of(topic: TopicId, id: SubscriptionId) -> Self {
        let number = InBlockOrder(id).key() >> (u128::BITS - BLOCK_BITS);
        Self(topic.0 >> BLOCK_BITS << BLOCK_BITS | number as i64)
    }
}

/// Names a subscription within its block: 64 random bits of its id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Tag(#[serde(with = "postcard::fixint::le")] u64);

impl Tag {
    pub fn of(id: SubscriptionId) -> Self {
        Self((id.0 >> 32) as u64)
    }

    /// Its bit in the summary of a row's members.
    pub fn bit(self) -> i64 {
        1 << (self.0 % 64)
    }
}

/// Sorts subscriptions by shard, and then by block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct InBlockOrder(pub SubscriptionId);

impl InBlockOrder {
    pub const FIRST: Self = Self(SubscriptionId(0));

    fn key(self) -> u128 {
        self.0.0.rotate_right(SHARD_BITS)
    }

    /// The first place in the next shard, unless this is in the last.
    pub fn next_shard(self) -> Option<Self> {
        let next = self.0.0 % (1 << SHARD_BITS) + 1;
        (next < 1 << SHARD_BITS).then_some(Self(SubscriptionId(next)))
    }
}

impl Ord for InBlockOrder {
    fn cmp(&self, other: &Self) -> Ordering {
        self.key().cmp(&other.key())
    }
}

impl PartialOrd for InBlockOrder {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

fn pack(value: &impl Serialize) -> Result<Vec<u8>> {
    postcard::to_extend(value, vec![FORMAT])
        .map_err(|cause| Code::Internal.because(format!("A block cannot be packed: {cause}.")))
}

/// No bytes stand for the default.
fn unpack<T: DeserializeOwned + Default>(bytes: &[u8]) -> Result<T> {
    match bytes {
        [] => Ok(T::default()),
        [FORMAT, rest @ ..] => match postcard::take_from_bytes(rest) {
            Ok((value, [])) => Ok(value),
            _ => Err(Error::damaged("block")),
        },
        _ => Err(Error::damaged("block")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Stored rows depend on these.
    #[test]
    fn an_id_gives_its_block_and_its_tag() {
        let id = SubscriptionId(0xa123_4567_0011_2233_4455_6677_0000_00c5);
        assert_eq!(BlockId::of(TopicId(0x7fff), id), BlockId(0x7c00 | 5 << 4 | 0xa));
        assert_eq!(Tag::of(id), Tag(0x0011_2233_4455_6677));
    }

    #[test]
    fn block_order_keeps_shards_and_blocks_together() {
        let mut ids: Vec<_> =
            (1..2000u128).map(|n| InBlockOrder(SubscriptionId(n.wrapping_mul(u128::MAX / 7919)))).collect();
        ids.sort();
        assert!(ids.is_sorted_by_key(|id| BlockId::of(TopicId(1), id.0)));
        let next = ids[0].next_shard().unwrap();
        assert!(ids.iter().all(|id| (*id < next) == (id.0.0 % 64 <= ids[0].0.0 % 64)));
    }
}
