//! Why something is not in the catalogue. A row that is set aside or being reloaded has not been deleted, so
//! it must not be reported as deleted, and nothing that belongs to it may be removed.

use std::collections::BTreeMap;
use std::sync::Arc;

use belfry_entity::template;

use super::{Catalog, Row, Topic};
use crate::cursor::Cursor;
use crate::log::Feed;
use crate::model::{Error, Result, SubscriptionId, Template, TopicId};
use crate::store::ReadRow;

fn unreadable(what: &str) -> Error {
    Error::unavailable(format!(
        "This {what} is stored in a form that this server cannot read. Its log says why."
    ))
}

impl Catalog {
    pub fn is_set_aside(&self, row: &Row) -> bool {
        self.maps.read().set_aside.has(row)
    }

    pub fn set_aside_counts(&self) -> BTreeMap<&'static str, usize> {
        self.maps.read().set_aside.counts()
    }

    pub fn require_readable_topic(&self, project: &str, name: &str) -> Result<()> {
        if self.maps.read().set_aside.has_topic_named(project, name) {
            Err(unreadable("topic"))
        } else {
            Ok(())
        }
    }

    pub fn require_readable_key(&self, id: &str) -> Result<()> {
        if self.is_set_aside(&Row::Key(id.into())) { Err(unreadable("key")) } else { Ok(()) }
    }

    pub fn require_readable_subscription(&self, id: SubscriptionId) -> Result<()> {
        if self.is_set_aside(&Row::Subscription(id)) { Err(unreadable("subscription")) } else { Ok(()) }
    }

    /// Whether the subscription, which has just been read again, is either loaded or really gone.
    pub fn accounts_for(&self, id: SubscriptionId) -> bool {
        self.reload_owed().is_none() && !self.is_set_aside(&Row::Subscription(id))
    }

    /// The topic, which has just been read again. None only if it is really gone.
    pub fn topic_unless_deleted(&self, id: TopicId) -> Result<Option<Arc<Topic>>> {
        let maps = self.maps.read();
        match maps.topics.get(&id) {
            None if maps.set_aside.has(&Row::Topic(id)) => Err(unreadable("topic")),
            None if maps.forgotten != maps.reloaded => {
                Err(Error::unavailable("The topic is being read again."))
            }
            found => Ok(found.cloned()),
        }
    }

    /// Whether the feed is still that of a loaded topic.
    pub fn has_feed(&self, feed: &Arc<Feed>) -> bool {
        self.maps.read().topics.get(&feed.topic).is_some_and(|topic| Arc::ptr_eq(&topic.feed, feed))
    }

    /// Whether a cursor, or else a feed, that was removed from the catalogue has been deleted permanently.
    pub fn was_deleted(&self, feed: &Feed, cursor: Option<&Cursor>) -> bool {
        let maps = self.maps.read();
        let remains = match cursor.map(|cursor| cursor.subscription().id) {
            Some(id) => maps.subscriptions.contains(id) || maps.set_aside.has(&Row::Subscription(id)),
            None => maps.topics.contains_key(&feed.topic) || maps.set_aside.has(&Row::Topic(feed.topic)),
        };
        !remains && maps.forgotten == maps.reloaded
    }

    /// How many times the topics have been dropped from memory, if they have not been reloaded since.
    pub fn reload_owed(&self) -> Option<u64> {
        let maps = self.maps.read();
        (maps.forgotten != maps.reloaded).then_some(maps.forgotten)
    }

    pub fn note_reloaded(&self, owed: u64) {
        self.maps.write().reloaded = owed;
    }

    /// Templates are not kept in memory, so one is set aside when reading it fails.
    pub fn readable_templates(&self, rows: Vec<ReadRow<String, template::Model>>) -> Vec<Template> {
        let readable = |(id, row): ReadRow<String, template::Model>| {
            let place = id.map_or_else(|| Row::Nameless("templates", String::new()), Row::Template);
            let template = row.and_then(Template::from_row);
            match &template {
                Err(error) => self.maps.write().set_aside.add(place, error),
                Ok(_) if self.is_set_aside(&place) => _ = self.maps.write().set_aside.remove(&place),
                Ok(_) => {}
            }
            template.ok()
        };
        rows.into_iter().filter_map(readable).collect()
    }
}
