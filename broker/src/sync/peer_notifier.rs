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
const ITEMS_A_RUMOUR: usize = 80;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Rumour {
    pub from: String,
    pub catalog: bool,
    pub members: bool,
    pub heads: BTreeMap<i64, u64>,
    /// Consumers of these may find something new.
    pub consumers: BTreeSet<SubscriptionId>,
}

#[derive(Default)]
pub(crate) struct Gossip {
    /// Bounded by the number of topics and subscriptions.
    unsent: Mutex<Rumour>,
    /// Notified when there is something to send.
    pub news: Notify,
    pub has_peers: AtomicBool,
}

impl Gossip {
    pub fn catalog_changed(&self) {
        self.tell(|rumour| rumour.catalog = true);
    }

    pub fn appended(&self, topic: TopicId, head: u64) {
        self.tell(|rumour| _ = rumour.heads.insert(topic.0, head));
    }

    pub fn consumed(&self, subscription: SubscriptionId) {
        self.tell(|rumour| _ = rumour.consumers.insert(subscription));
    }

    fn tell(&self, add: impl FnOnce(&mut Rumour)) {
        if self.has_peers.load(SeqCst) {
            add(&mut self.unsent.lock());
            self.news.notify_one();
        }
    }

    pub fn next_rumour(&self) -> Rumour {
        let mut unsent = self.unsent.lock();
        let rumour = Rumour {
            catalog: std::mem::take(&mut unsent.catalog),
            heads: std::iter::from_fn(|| unsent.heads.pop_first()).take(ITEMS_A_RUMOUR).collect(),
            consumers: std::iter::from_fn(|| unsent.consumers.pop_first()).take(ITEMS_A_RUMOUR).collect(),
            ..Rumour::default()
        };
        if !unsent.heads.is_empty() || !unsent.consumers.is_empty() {
            self.news.notify_one();
        }
        rumour
    }
}
