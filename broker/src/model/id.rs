//! Ids. Those of messages and subscriptions are 128 bits, which each API formats in its own way.

use std::fmt;
use std::str::FromStr;

use crate::model::{Code, Error, Result, SHARD_BITS, Timestamp};

macro_rules! id {
    ($(#[$doc:meta])* $name:ident, $prefix:literal, $missing:expr) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u128);

        impl $name {
            pub fn random() -> Self {
                Self(rand::random())
            }

            /// 32 lower-case hex digits.
            pub fn hex(self) -> String {
                format!("{:032x}", self.0)
            }

            pub fn from_hex(text: &str) -> Option<Self> {
                let mut bytes = [0; 16];
                hex::decode_to_slice(text, &mut bytes).ok()?;
                Some(Self(u128::from_be_bytes(bytes)))
            }

            pub(crate) fn from_stored(text: &str) -> Result<Self> {
                Self::from_hex(text).ok_or_else(|| Error::damaged("id"))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, concat!($prefix, "{:032x}"), self.0)
            }
        }

        /// As hex, since a 128-bit number does not survive every JSON reader.
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(&self.hex())
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let text = String::deserialize(deserializer)?;
                Self::from_hex(&text).ok_or_else(|| serde::de::Error::custom("an id is 32 hex digits"))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        /// Text that is not a valid id cannot name anything, so the error is "not found".
        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self> {
                text.strip_prefix($prefix).and_then(Self::from_hex).ok_or_else(|| {
                    $missing.because(concat!("An id is `", $prefix, "` and 32 hex digits."))
                })
            }
        }
    };
}

id!(
    /// Random, so it can serve as a credential.
    SubscriptionId, "sub_", Code::SubscriptionNotFound
);
id!(
    /// For a published message: 44 bits of milliseconds, 48 of position and 36 of its topic's random
    /// id. So it needs no column and no index, and a position that is used again after a restore
    /// from backup gets a new id. Belfry's own messages have random ones.
    MessageId, "msg_", Code::MessageNotFound
);

impl SubscriptionId {
    /// Ids for rows that are written together. They share their first 16 bits, which logs show anyway, so they
    /// lie together in each index by id. Each run of 32 shares a shard too, and so is one block's to read.
    pub(crate) fn random_neighbours() -> impl Iterator<Item = Self> {
        const SHARD: u128 = (1 << SHARD_BITS) - 1;
        const PREFIX: u128 = !(u128::MAX >> 16);
        let first = Self::random().0;
        (0..).map(move |index: u128| {
            let shard = first.wrapping_add(index / 32 * 9) & SHARD;
            Self(first & PREFIX | Self::random().0 & !(PREFIX | SHARD) | shard)
        })
    }

    /// Enough to tell subscriptions apart, for logs and headers: in the SMN API, the whole id is a
    /// credential.
    pub fn abridged(self) -> String {
        format!("sub_{:012x}", self.0 >> 80)
    }
}

const POSITION_MASK: u128 = (1 << 48) - 1;
const TOPIC_MASK: u128 = (1 << 36) - 1;

impl MessageId {
    pub(crate) fn of(topic: TopicId, position: u64, published_at: Timestamp) -> Self {
        let millis = (published_at.micros() / 1000) as u128;
        Self(millis << 84 | (u128::from(position) & POSITION_MASK) << 36 | topic.0 as u128 & TOPIC_MASK)
    }

    /// The position that this id would have in `topic`, if it is one of that topic's.
    pub(crate) fn position_in(self, topic: TopicId) -> Option<u64> {
        (self.0 & TOPIC_MASK == topic.0 as u128 & TOPIC_MASK).then_some((self.0 >> 36 & POSITION_MASK) as u64)
    }

    pub(crate) fn published_at(self) -> Timestamp {
        Timestamp::from_micros((self.0 >> 84) as i64 * 1000)
    }
}

/// Random, and never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
pub struct TopicId(pub i64);

impl TopicId {
    pub(crate) fn random() -> Self {
        Self(rand::random_range(1..i64::MAX))
    }
}

/// The highest position that a caller may name: it must fit a message id.
pub const LAST_POSITION: u64 = POSITION_MASK as u64;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_id_gives_back_its_position_in_its_own_topic_only() {
        let time = Timestamp::from_micros(1_800_000_000_123_000);
        let id = MessageId::of(TopicId(77), LAST_POSITION, time);
        assert_eq!(id.position_in(TopicId(77)), Some(LAST_POSITION));
        assert_eq!(id.position_in(TopicId(78)), None);
        assert_eq!(id.published_at(), time);
        assert_eq!(id.to_string().parse::<MessageId>().unwrap(), id);
    }
}
