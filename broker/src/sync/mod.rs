//! In-memory signals between the parts of one node. They wake workers and followers, say which shards
//! this node holds, and collect what to tell the other nodes. Nothing here does I/O.

mod alarms;
mod followers;
mod peer_notifier;
mod shard_leases;
mod wakeup;

pub(crate) use alarms::Alarms;
pub(crate) use followers::{FollowerKey, Followers};
pub(crate) use peer_notifier::{PeerMessage, PeerNotifier};
pub(crate) use shard_leases::{STALE_AFTER, Shard, ShardLeases};
pub(crate) use wakeup::{ReadyQueue, Wakeup};
