//! The figures that a scrape of the metrics asks for. It counts in memory, and makes a
//! bounded number of queries within a bounded time, so it answers while the database does not.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use crate::catalog::{Backlog, Change};
use crate::log::Feed;
use crate::model::{Result, State, SubscriptionId, Timestamp, TopicId};
use crate::service::Broker;
use crate::store::{ROWS_PER_STATEMENT, database_bytes};

/// The limit for each of the three steps of a census that may wait for storage.
const TIME_LIMIT: Duration = Duration::from_secs(2);
/// How many messages one census reads, to learn when they were published.
const LOOKUPS: usize = 32;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Census {
    /// The number of subscriptions per state, by the state's name.
    pub subscriptions: BTreeMap<&'static str, u64>,
    /// How many of them this node has in memory.
    pub loaded_subscriptions: u64,
    /// The age of the oldest message that an active subscription has not settled.
    pub backlog_age: Duration,
    /// None if the database did not answer.
    pub database_bytes: Option<u64>,
}

/// State kept from one census to the next. Work that does not fit in one is spread over several, in id order.
#[derive(Default)]
pub(super) struct CensusMemory {
    /// For each topic with a backlog: where that started, and when that message was published.
    starts: HashMap<TopicId, (u64, Timestamp)>,
    last_topic: Option<TopicId>,
    last_consumer: Option<SubscriptionId>,
}

/// Up to `most` of the sorted `all`, starting after `last` and wrapping around.
fn in_turn<T: Copy + Ord>(all: &[T], last: Option<T>, most: usize) -> Vec<T> {
    let (done, next) = all.split_at(all.partition_point(|item| Some(*item) <= last));
    next.iter().chain(done).copied().take(most).collect()
}

async fn attempt<T>(doing: &str, step: impl Future<Output = Result<T>>) -> Option<T> {
    let outcome = tokio::time::timeout(TIME_LIMIT, step).await;
    let outcome =
        outcome.map_err(|_| "it took too long".into()).and_then(|it| it.map_err(|error| error.to_string()));
    outcome.inspect_err(|error| tracing::warn!(error, "{doing} for the metrics failed")).ok()
}

impl Broker {
    /// Counts over all projects. It checks no rights.
    pub async fn census(&self) -> Census {
        let mut memory = self.0.meters.census.lock().await;
        if self.0.store.is_shared() {
            attempt("reading consumers' progress", self.refresh_consumers(&mut memory)).await;
        }
        let mut subscriptions: BTreeMap<_, _> = State::WORDS.iter().map(|state| (*state, 0)).collect();
        let mut backlogs: BTreeMap<TopicId, (Arc<Feed>, u64)> = BTreeMap::new();
        subscriptions
            .extend(self.0.catalog.counts_by_state().into_iter().map(|(state, n)| (state.as_str(), n)));
        for Backlog { feed, start, .. } in self.0.catalog.backlogs() {
            let (_, least) = backlogs.entry(feed.topic).or_insert((feed, start));
            *least = start.min(*least);
        }
        memory.starts.retain(|topic, (start, _)| backlogs.get(topic).is_some_and(|(_, now)| now == start));
        attempt("finding the backlog's age", date_backlogs(&backlogs, &mut memory)).await;
        let now = Timestamp::now();
        // What is past retention is no longer waited for.
        let oldest =
            memory.starts.iter().map(|(topic, (_, at))| backlogs[topic].0.cutoff(now).max(*at)).min();
        drop(memory);
        Census {
            subscriptions,
            loaded_subscriptions: self.0.catalog.loaded_count() as u64,
            backlog_age: now.since(oldest.unwrap_or(now)),
            database_bytes: attempt("measuring the database", database_bytes(&self.0.store.read.connection))
                .await,
        }
    }

    /// A consumer may have settled on another node messages that this node still counts as its backlog.
    async fn refresh_consumers(&self, memory: &mut CensusMemory) -> Result<()> {
        let mut behind = self.0.catalog.consumers_behind();
        behind.sort_unstable();
        let ids = in_turn(&behind, memory.last_consumer, ROWS_PER_STATEMENT);
        memory.last_consumer = ids.last().copied();
        if ids.is_empty() {
            return Ok(());
        }
        self.0.loader.apply_changes(ids.into_iter().map(Change::Subscription).collect()).await
    }
}

/// One log that cannot be read holds up no other.
async fn date_backlogs(
    backlogs: &BTreeMap<TopicId, (Arc<Feed>, u64)>,
    memory: &mut CensusMemory,
) -> Result<()> {
    let undated: Vec<_> =
        backlogs.keys().copied().filter(|topic| !memory.starts.contains_key(topic)).collect();
    let mut outcome = Ok(());
    for topic in in_turn(&undated, memory.last_topic, LOOKUPS) {
        memory.last_topic = Some(topic);
        let (feed, start) = &backlogs[&topic];
        match feed.get(feed.bounds().first.max(*start)).await {
            Ok(message) => {
                memory.starts.extend(message.map(|message| (topic, (*start, message.published_at))))
            }
            Err(error) => outcome = Err(error),
        }
    }
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn turns_go_round() {
        assert_eq!(in_turn(&[1, 3, 5], None, 2), [1, 3]);
        assert_eq!(in_turn(&[1, 3, 5], Some(3), 2), [5, 1]);
        assert_eq!(in_turn(&[1, 3, 5], Some(2), 9), [3, 5, 1]);
    }
}
