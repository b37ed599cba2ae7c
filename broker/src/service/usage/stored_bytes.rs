//! The bytes of each topic and project, in memory, so that a publish is checked without a query.
//!
//! A topic's figure is its log's size when that was last measured, plus what this node has appended since.

use std::collections::HashMap;
use std::sync::Arc;

use crate::log::Bounds;
use crate::model::{Code, Result, TopicId};

pub(crate) struct ByteQuotas {
    pub per_topic: Option<u64>,
    pub per_project: Option<u64>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Account {
    /// The log's bounds when it was measured.
    pub bounds: Bounds,
    pub measured: u64,
    pub added: u64,
}

impl Account {
    fn bytes(self) -> u64 {
        self.measured + self.added
    }
}

#[derive(Default)]
pub(super) struct StoredBytes {
    topics: HashMap<TopicId, (Arc<str>, Account)>,
    /// The sums of the accounts, where they are not zero.
    projects: HashMap<Arc<str>, u64>,
}

impl StoredBytes {
    pub fn topics(&self) -> Vec<TopicId> {
        self.topics.keys().copied().collect()
    }

    pub fn account(&self, topic: TopicId) -> Account {
        self.topics.get(&topic).map(|(_, account)| *account).unwrap_or_default()
    }

    pub fn require_room(&self, quotas: &ByteQuotas, topic: TopicId, project: &str, more: u64) -> Result<()> {
        for (what, most, used) in [
            ("topic", quotas.per_topic, self.account(topic).bytes()),
            ("project", quotas.per_project, self.projects.get(project).copied().unwrap_or(0)),
        ] {
            if let Some(most) = most.filter(|most| used + more > *most) {
                return Err(Code::QuotaExceeded.because(format!(
                    "A {what} may store {most} bytes of messages (`max_bytes_per_{what}`). This one has \
                     {used}, and the publish needs {more}. Wait for retention to make room, or shorten it."
                )));
            }
        }
        Ok(())
    }

    pub fn add(&mut self, topic: TopicId, project: &Arc<str>, bytes: u64) {
        let account = self.account(topic);
        self.put(topic, project, Account { added: account.added + bytes, ..account });
    }

    /// `included` is how much of what had been added is part of `measured`.
    pub fn measured(
        &mut self,
        topic: TopicId,
        project: &Arc<str>,
        bounds: Bounds,
        measured: u64,
        included: u64,
    ) {
        let added = self.account(topic).added.saturating_sub(included);
        self.put(topic, project, Account { bounds, measured, added });
    }

    pub fn forget(&mut self, topic: TopicId) {
        let Some((project, account)) = self.topics.remove(&topic) else { return };
        let rest = self.projects.remove(&project).unwrap_or(0).saturating_sub(account.bytes());
        self.projects.extend((rest > 0).then_some((project, rest)));
    }

    fn put(&mut self, topic: TopicId, project: &Arc<str>, account: Account) {
        self.forget(topic);
        self.topics.insert(topic, (project.clone(), account));
        if account.bytes() > 0 {
            *self.projects.entry(project.clone()).or_default() += account.bytes();
        }
    }
}
