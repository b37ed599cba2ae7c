//! Tells background tasks which logs have changed, so that none of them has to look at every topic.

use std::collections::HashSet;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::model::TopicId;

/// A log has changed when its bounds move, and when its topic is loaded, changed or dropped.
#[derive(Default)]
pub(crate) struct ChangedLogs(Mutex<Vec<Weak<Changes>>>);

/// The logs that have changed since one task last asked.
#[derive(Default)]
pub(crate) struct Changes(Mutex<HashSet<TopicId>>);

impl ChangedLogs {
    pub fn subscribe(&self) -> Arc<Changes> {
        let changes = Arc::default();
        self.0.lock().push(Arc::downgrade(&changes));
        changes
    }

    pub fn add(&self, topic: TopicId) {
        self.0.lock().iter().filter_map(Weak::upgrade).for_each(|changes| changes.add(topic));
    }
}

impl Changes {
    pub fn add(&self, topic: TopicId) {
        self.0.lock().insert(topic);
    }

    pub fn take(&self) -> HashSet<TopicId> {
        std::mem::take(&mut self.0.lock())
    }
}
