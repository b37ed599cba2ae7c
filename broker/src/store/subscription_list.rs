//! Reading the ids of a list of subscriptions from an index, some at a time, and counting them.
//!
//! A condition that no index holds is tried on a window of rows per statement. So a search that finds little
//! in a large list keeps no connection, and no snapshot, for long.

mod inactive;
mod statements;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use sea_orm::{ConnectionTrait, QueryResult};

pub(crate) use inactive::UnchangedList;

use crate::model::{ListOrder, Result, SubscriptionId, SubscriptionQuery, TopicId};

/// Sorts after every id, which is in hex.
const AFTER_ALL_IDS: &str = "g";
/// Leaves out the rows of deleted topics. As a join, it would let PostgreSQL give up the index's order.
pub(crate) const HAS_TOPIC: &str =
    "(SELECT 1 FROM topics WHERE topics.id = subscriptions.topic_id) IS NOT NULL";

pub(crate) struct ListScope<'a> {
    pub project: &'a str,
    pub topic: Option<TopicId>,
    pub owner: Option<&'a str>,
    /// Whether the owner has fewer subscriptions than the topic. SQLite cannot know which index is better.
    pub owner_is_narrower: bool,
}

impl<'a> ListScope<'a> {
    pub fn of_project(project: &'a str) -> Self {
        Self { project, topic: None, owner: None, owner_is_narrower: false }
    }

    pub fn of_topic(project: &'a str, topic: TopicId) -> Self {
        Self { topic: Some(topic), ..Self::of_project(project) }
    }

    pub fn of_owner(project: &'a str, owner: &'a str) -> Self {
        Self { owner: Some(owner), ..Self::of_project(project) }
    }
}

/// A further condition on the rows, for work that concerns few of them.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Subset {
    /// Its access may depend on a key.
    ByKey,
    /// Its saved progress shows unsettled messages or a failing endpoint.
    MayWait,
    /// Its endpoint has a character outside ASCII. This includes the rows of deleted topics.
    NonAsciiEndpoint,
}

/// How far a list by time has been read: a time of creation and an id.
pub(crate) type Bookmark = (i64, String);

/// The sort key of a row: its time or its name, and its id.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum SortKey {
    Created(i64, String),
    Name(String, String),
}

/// The indexed condition that a statement searches by.
#[derive(Clone, Copy, PartialEq)]
enum Range {
    Topic,
    Owner,
    Project,
    /// What nodes of release 0.1.0 have added since the migration, in any project.
    NoProject,
}

/// It may give more than the query asks for, so the caller checks each one's project and state.
pub(crate) struct SubscriptionList<'a> {
    scope: ListScope<'a>,
    query: SubscriptionQuery<'a>,
    subset: Option<Subset>,
    counting: bool,
    /// None at the end.
    after: Option<SortKey>,
}

impl<'a> SubscriptionList<'a> {
    pub fn new(scope: ListScope<'a>, query: SubscriptionQuery<'a>) -> Self {
        let after = match query.order {
            ListOrder::OldestFirst(Some((time, id))) | ListOrder::NewestFirst(Some((time, id))) => {
                SortKey::Created(time.micros(), id.hex())
            }
            ListOrder::OldestFirst(None) => SortKey::Created(i64::MIN, String::new()),
            ListOrder::NewestFirst(None) => SortKey::Created(i64::MAX, String::new()),
            // PostgreSQL refuses a NUL, and no name has one.
            ListOrder::ByName(name) => {
                SortKey::Name(name.split('\0').next().unwrap_or_default().into(), AFTER_ALL_IDS.into())
            }
        };
        Self { scope, query, subset: None, counting: false, after: Some(after) }
    }

    /// All in the scope, oldest first.
    pub fn all(scope: ListScope<'a>) -> Self {
        Self::new(scope, SubscriptionQuery::default())
    }

    pub fn only(self, subset: Option<Subset>) -> Self {
        Self { subset, ..self }
    }

    /// None at the end.
    pub fn bookmark(&self) -> Option<Bookmark> {
        match &self.after {
            Some(SortKey::Created(time, id)) => Some((*time, id.clone())),
            _ => None,
        }
    }

    pub fn skip_to(&mut self, (time, id): Bookmark) {
        self.after = Some(SortKey::Created(time, id));
    }

    /// The next ids, or None at the end. There may be none before the end too. A row whose sort key is
    /// damaged is left out.
    pub async fn next(
        &mut self,
        db: &impl ConnectionTrait,
        most: usize,
    ) -> Result<Option<Vec<SubscriptionId>>> {
        let Some(after) = self.after.take() else { return Ok(None) };
        let backend = db.get_database_backend();
        let end = if self.is_all_indexed(backend) { None } else { self.window_end(db, &after).await? };
        let (mut keys, mut rows_read) = (Vec::new(), 0);
        for &range in self.ranges() {
            let rows = db.query_all_raw(self.page(backend, range, &after, end.as_ref(), most)).await?;
            rows_read += rows.len();
            keys.extend(rows.iter().filter_map(|row| after.of(row)));
        }
        self.sort(&mut keys);
        keys.truncate(most);
        self.after = keys.last().filter(|_| rows_read >= most).cloned().or(end);
        Ok(Some(keys.iter().filter_map(|key| SubscriptionId::from_hex(key.id())).collect()))
    }

    /// How many rows each topic has in the list, going by their stored states. The caller leaves out the
    /// topics that are deleted, or in another project.
    pub async fn count(mut self, db: &impl ConnectionTrait) -> Result<HashMap<TopicId, usize>> {
        self.counting = true;
        let mut counts = HashMap::new();
        while let Some(after) = self.after.take() {
            let end = self.window_end(db, &after).await?;
            for &range in self.ranges() {
                let statement = self.counts(db.get_database_backend(), range, &after, end.as_ref());
                for row in db.query_all_raw(statement).await? {
                    let Ok(topic) = row.try_get_by_index(0) else { continue };
                    *counts.entry(TopicId(topic)).or_default() += row.try_get_by_index::<i64>(1)? as usize;
                }
            }
            self.after = end;
        }
        Ok(counts)
    }

    /// The last key of the next window, or None if that reaches the end of the list.
    async fn window_end(&self, db: &impl ConnectionTrait, after: &SortKey) -> Result<Option<SortKey>> {
        let mut ends = Vec::new();
        for &range in self.ranges() {
            let row = db.query_one_raw(self.last_of_window(db.get_database_backend(), range, after)).await?;
            ends.extend(row.and_then(|row| after.of(&row)));
        }
        self.sort(&mut ends);
        Ok(ends.into_iter().next())
    }

    fn sort(&self, keys: &mut [SortKey]) {
        keys.sort_unstable();
        if self.is_descending() {
            keys.reverse();
        }
    }

    fn is_descending(&self) -> bool {
        matches!(self.query.order, ListOrder::NewestFirst(_))
    }

    fn ranges(&self) -> &'static [Range] {
        let ListScope { topic, owner, owner_is_narrower, .. } = self.scope;
        match (self.query.order, topic, owner) {
            (ListOrder::ByName(_), ..) | (_, None, None) => &[Range::Project, Range::NoProject],
            (_, Some(_), Some(_)) if owner_is_narrower => &[Range::Owner],
            (_, Some(_), _) => &[Range::Topic],
            (_, None, Some(_)) => &[Range::Owner],
        }
    }
}

impl SortKey {
    fn id(&self) -> &str {
        let (Self::Created(_, id) | Self::Name(_, id)) = self;
        id
    }

    /// A row's key of the same kind as this one.
    fn of(&self, row: &QueryResult) -> Option<Self> {
        let id = row.try_get_by_index(1).ok()?;
        Some(match self {
            Self::Created(..) => Self::Created(row.try_get_by_index(0).ok()?, id),
            Self::Name(..) => Self::Name(row.try_get_by_index(0).ok()?, id),
        })
    }
}
