//! Collects what the other nodes should be woken for. A background task sends it.
//!
//! Only latency depends on these messages, so one may be lost.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use crate::model::{SubscriptionId, TopicId};

/// Keeps a payload under PostgreSQL's 8,000 bytes.
const ITEMS_PER_MESSAGE: usize = 80;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct PeerMessage {
    pub from: String,
    pub catalog: bool,
    pub members: bool,
    pub heads: BTreeMap<i64, u64>,
    /// Consumers of these subscriptions may have new messages.
    pub consumers: BTreeSet<SubscriptionId>,
}

#[derive(Default)]
pub(crate) struct PeerNotifier {
    /// Bounded by the number of topics and subscriptions.
    unsent: Mutex<PeerMessage>,
    /// Notified when there is something to send.
    pub pending: Notify,
    pub has_peers: AtomicBool,
}

impl PeerNotifier {
    pub fn catalog_changed(&self) {
        self.queue(|message| message.catalog = true);
    }

    pub fn appended(&self, topic: TopicId, head: u64) {
        self.queue(|message| _ = message.heads.insert(topic.0, head));
    }

    pub fn consumed(&self, subscription: SubscriptionId) {
        self.queue(|message| _ = message.consumers.insert(subscription));
    }

    fn queue(&self, add: impl FnOnce(&mut PeerMessage)) {
        if self.has_peers.load(SeqCst) {
            add(&mut self.unsent.lock());
            self.pending.notify_one();
        }
    }

    pub fn next_message(&self) -> PeerMessage {
        let mut unsent = self.unsent.lock();
        let message = PeerMessage {
            catalog: std::mem::take(&mut unsent.catalog),
            heads: std::iter::from_fn(|| unsent.heads.pop_first()).take(ITEMS_PER_MESSAGE).collect(),
            consumers: std::iter::from_fn(|| unsent.consumers.pop_first()).take(ITEMS_PER_MESSAGE).collect(),
            ..PeerMessage::default()
        };
        if !unsent.heads.is_empty() || !unsent.consumers.is_empty() {
            self.pending.notify_one();
        }
        message
    }
}
