//! The rows that cannot be read, because they are damaged or come from a newer release. They are left out of
//! the catalogue, so they grant nothing and are sent nothing, and they are left as they are in the database.

use std::collections::{BTreeMap, HashMap};

use crate::model::{Error, SubscriptionId, TopicId};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Row {
    Project(String),
    Key(String),
    Topic(TopicId),
    /// With its progress.
    Subscription(SubscriptionId),
    Template(String),
    /// A row of this table whose id is damaged, with the readable part of that id.
    Nameless(&'static str, String),
}

impl Row {
    const TABLES: [&str; 5] = ["api_keys", "projects", "subscriptions", "templates", "topics"];

    /// Its table, and its id, or the start of it, as that table has it.
    fn place(&self) -> (&'static str, String) {
        match self {
            Self::Project(name) => ("projects", name.clone()),
            Self::Key(id) => ("api_keys", id.clone()),
            Self::Topic(id) => ("topics", id.0.to_string()),
            // The whole id is a credential in one API.
            Self::Subscription(id) => ("subscriptions", id.hex()[..12].into()),
            Self::Template(id) => ("templates", id.clone()),
            Self::Nameless(table, id) => (table, id.chars().take(12).collect()),
        }
    }
}

#[derive(Default)]
pub(super) struct SetAside {
    /// With the cause that was logged last.
    rows: BTreeMap<Row, String>,
    /// The project and name of each such topic, where those can be read.
    topic_names: HashMap<TopicId, (String, String)>,
    /// Subscriptions that wait for their topic, and may be readable themselves.
    waiting: HashMap<SubscriptionId, TopicId>,
}

impl SetAside {
    pub fn add(&mut self, row: Row, error: &Error) {
        let cause = error.to_string();
        if self.rows.get(&row) != Some(&cause) {
            let (table, id) = row.place();
            let name = match &row {
                Row::Topic(id) => self.topic_names.get(id).map(|(project, name)| format!("{project}/{name}")),
                _ => None,
            };
            tracing::error!(table, id, name, cause, "a row cannot be read, and is set aside");
        }
        self.rows.insert(row, cause);
    }

    pub fn name_topic(&mut self, id: TopicId, project: String, name: String) {
        self.topic_names.insert(id, (project, name));
    }

    pub fn wait_for(&mut self, topic: TopicId, subscription: SubscriptionId) {
        self.waiting.insert(subscription, topic);
    }

    /// For a row that has been read, or is gone. Returns whether it had been set aside.
    pub fn remove(&mut self, row: &Row) -> bool {
        let waited = match row {
            Row::Subscription(id) => self.waiting.remove(id).is_some(),
            Row::Topic(id) => self.topic_names.remove(id).is_some(),
            _ => false,
        };
        let unreadable = self.rows.remove(row).is_some();
        if unreadable {
            let (table, id) = row.place();
            tracing::info!(table, id, "a row that was set aside has been repaired or removed");
        }
        waited || unreadable
    }

    pub fn has(&self, row: &Row) -> bool {
        self.rows.contains_key(row) || matches!(row, Row::Subscription(id) if self.waiting.contains_key(id))
    }

    pub fn has_topic_named(&self, project: &str, name: &str) -> bool {
        self.topic_names.values().any(|named| named.0 == project && named.1 == name)
    }

    pub fn rows(&self) -> Vec<Row> {
        self.rows.keys().cloned().collect()
    }

    /// The subscriptions whose topic has been repaired or removed.
    pub fn done_waiting(&self) -> Vec<SubscriptionId> {
        let done = self.waiting.iter().filter(|(_, topic)| !self.rows.contains_key(&Row::Topic(**topic)));
        done.map(|(id, _)| *id).collect()
    }

    pub fn counts(&self) -> BTreeMap<&'static str, usize> {
        let mut counts = BTreeMap::from(Row::TABLES.map(|table| (table, 0)));
        self.rows.keys().for_each(|row| *counts.entry(row.place().0).or_default() += 1);
        counts
    }
}
