//! Loading topics, each with the feed of its log.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use belfry_entity::{log_head, topic};
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter, QueryTrait};

use super::Loader;
use crate::catalog::{Row, Topic};
use crate::log::{AbsentLog, Bounds, Feed};
use crate::model::{Error, LogKind, Result, TopicId, TopicSettings};
use crate::store::read_rows;

impl Loader {
    /// Loads the topics that are named, or all of them at the start.
    pub(super) async fn load_topics(&self, ids: Option<Vec<i64>>) -> Result<()> {
        let (id, starting) = (topic::Column::Id, ids.is_none());
        let select = topic::Entity::find().apply_if(ids.clone(), |all, ids| all.filter(id.is_in(ids)));
        let rows = read_rows::<_, i64>(&self.store.read, select, id).await?;
        let found = || rows.iter().filter_map(|(id, _)| *id);
        let new = found().filter(|id| self.catalog.topic_by_id(TopicId(*id)).is_none()).collect();
        let mut heads = self.read_heads(Some(new).filter(|_| !starting)).await?;
        let found: HashSet<i64> = found().collect();

        // Deleted topics are removed first, since a new one may have taken the name.
        let mut removed = false;
        for id in ids.into_iter().flatten().filter(|id| !found.contains(id)).map(TopicId) {
            let mut maps = self.catalog.maps.write();
            removed |= maps.topics.contains_key(&id);
            maps.remove_topic(id);
            maps.set_aside.remove(&Row::Topic(id));
        }
        if removed {
            self.followers.wake_all();
        }
        for (id, row) in rows {
            let row = match row {
                Ok(row) => row,
                Err(error) => {
                    self.set_topic_aside(id.map(TopicId), None, &error);
                    continue;
                }
            };
            let settings = serde_json::from_str(&row.settings).map_err(Error::from);
            let bounds = heads.remove(&row.id).unwrap_or(Ok(Bounds::default()));
            match settings.and_then(|settings| Ok((settings, bounds?))) {
                Ok((settings, bounds)) => self.put_topic(row, settings, bounds, starting)?,
                Err(error) => self.set_topic_aside(Some(TopicId(row.id)), Some(row), &error),
            }
        }
        Ok(())
    }

    async fn read_heads(&self, ids: Option<Vec<i64>>) -> Result<HashMap<i64, Result<Bounds>>> {
        if ids.as_ref().is_some_and(Vec::is_empty) {
            return Ok(HashMap::new());
        }
        let id = log_head::Column::TopicId;
        let select = log_head::Entity::find().apply_if(ids, |all, ids| all.filter(id.is_in(ids)));
        let rows = read_rows(&self.store.read, select, id).await?.into_iter();
        Ok(rows.filter_map(|(id, row)| Some((id?, row.map(Bounds::from)))).collect())
    }

    /// `bounds` matter only for a topic that is not loaded yet. For JetStream they are only its high-water
    /// mark, and the stream is checked afterwards.
    fn put_topic(
        &self,
        row: topic::Model,
        settings: TopicSettings,
        bounds: Bounds,
        starting: bool,
    ) -> Result<()> {
        let id = TopicId(row.id);
        let feed = match self.catalog.topic_by_id(id) {
            Some(known) => known.feed.clone(),
            None => {
                let log = match settings.log {
                    // A running node must keep loading whether or not it can reach NATS.
                    LogKind::JetStream if !starting => {
                        self.logs.jetstream.clone().unwrap_or_else(|| Arc::new(AbsentLog))
                    }
                    kind => self.logs.of(kind)?,
                };
                let sealer = settings.sensitive.then(|| self.sealer.clone());
                Feed::new(id, log, bounds, sealer, self.feeds.clone())
            }
        };
        feed.set_retention(settings.retention);
        let topic = Arc::new(Topic::new(row, settings, feed));
        let mut maps = self.catalog.maps.write();
        maps.names.entry(topic.project.clone()).or_default().insert(topic.name.clone(), id);
        topic.feed.report_change();
        maps.topics.insert(id, topic);
        maps.set_aside.remove(&Row::Topic(id));
        Ok(())
    }

    /// Its subscriptions are set aside with it, and its log is not trimmed.
    fn set_topic_aside(&self, id: Option<TopicId>, row: Option<topic::Model>, error: &Error) {
        let mut maps = self.catalog.maps.write();
        let Some(id) = id else { return maps.set_aside.add(Row::Nameless("topics", String::new()), error) };
        if let Some(row) = row {
            maps.set_aside.name_topic(id, row.project, row.name);
        }
        maps.set_aside.add(Row::Topic(id), error);
        if maps.topics.contains_key(&id) {
            for member in maps.subscriptions.ids_of(id) {
                maps.set_aside.wait_for(id, member);
            }
            maps.remove_topic(id);
            drop(maps);
            self.followers.wake_all();
        }
    }
}
