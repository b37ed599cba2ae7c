//! Loads idle subscriptions that have work, as fast as the pool takes them, and drops the cursors that are idle.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::Instant;

use super::{log_and_pause, spawn};
use crate::cursor::Cursor;
use crate::model::TopicId;
use crate::service::Broker;

const LOADED_AT_ONCE: usize = 256;
/// No more are loaded while this many have only just been given to the pool, of one topic or of all. More would
/// only wait there, in front of other topics' sends.
const STARTING_PER_TOPIC: usize = 256;
const STARTING_IN_ALL: usize = 4096;
/// A send that takes longer waits for its endpoint, and not for this machine. The pool bounds those.
const STARTING_TIME: Duration = Duration::from_millis(100);
/// A cursor cannot be dropped before it is saved, so loading must not outrun the disk.
const MOST_UNSAVED: usize = 20_000;
const WAIT_FOR_ROOM: Duration = Duration::from_millis(1);
const EVICTION_INTERVAL: Duration = Duration::from_millis(40);
/// While the whole surplus is in use.
const SLOW_EVICTION_INTERVAL: Duration = Duration::from_secs(1);

pub(super) fn start(broker: &Broker) {
    let catalog = broker.0.catalog.clone();
    spawn(broker, async move { catalog.follow_matches().await });
    spawn(broker, ring_alarms(broker.clone()));
    spawn(broker, load_due(broker.clone()));
    spawn(broker, evict(broker.clone()));
}

async fn ring_alarms(broker: Broker) {
    let catalog = &broker.0.catalog;
    loop {
        catalog.wake(catalog.alarms.take_due(LOADED_AT_ONCE).await);
        tokio::task::yield_now().await;
    }
}

async fn load_due(broker: Broker) {
    let catalog = &broker.0.catalog;
    let mut starting: Vec<(Instant, TopicId, Weak<Cursor>)> = Vec::new();
    while !broker.0.draining.is_cancelled() {
        let now = Instant::now();
        starting
            .retain(|(until, _, cursor)| now < *until && cursor.upgrade().is_some_and(|it| it.has_worker()));
        if starting.len() > STARTING_IN_ALL || broker.0.saver.waiting() > MOST_UNSAVED {
            tokio::time::sleep(WAIT_FOR_ROOM).await;
            continue;
        }
        let mut per_topic: HashMap<TopicId, usize> = HashMap::new();
        for same in starting.chunk_by(|a, b| a.1 == b.1) {
            *per_topic.entry(same[0].1).or_default() += same.len();
        }
        let is_busy = |topic| per_topic.get(&topic).is_some_and(|count| *count > STARTING_PER_TOPIC);
        match catalog.take_due(LOADED_AT_ONCE, is_busy) {
            (ids, true) if ids.is_empty() => tokio::time::sleep(WAIT_FOR_ROOM).await,
            (ids, false) if ids.is_empty() => catalog.more_due().await,
            (ids, _) => match broker.0.loader.cursors(&ids).await {
                Ok(cursors) => {
                    let until = Instant::now() + STARTING_TIME;
                    starting.extend(
                        cursors.iter().flatten().map(|it| (until, it.feed.topic, Arc::downgrade(it))),
                    );
                    tokio::task::consume_budget().await;
                }
                Err(error) => {
                    catalog.wake(ids);
                    log_and_pause("loading subscriptions that have work", Err(error)).await;
                }
            },
        }
    }
}

async fn evict(broker: Broker) {
    let catalog = &broker.0.catalog;
    loop {
        tokio::time::sleep(EVICTION_INTERVAL).await;
        match catalog.evict_surplus().await {
            (_, false) => catalog.signals.surplus.notified().await,
            // Either way, look again.
            (0, true) => {
                drop(tokio::time::timeout(SLOW_EVICTION_INTERVAL, catalog.signals.surplus.notified()).await)
            }
            (_, true) => {}
        }
    }
}
