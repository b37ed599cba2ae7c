//! Starting and stopping the broker, and its background tasks: expiry, retention, purging, the relay of
//! system events, the clock and cluster membership. On one node, an idle broker makes no query except
//! for a purge of old history every few minutes.

mod cache;
mod clock;
mod cluster;
mod database;
mod event_relay;
mod expiry;
mod lapses;
mod purge;
mod quotas;
mod remote_logs;
mod retention;
mod startup;
mod unconfirmed;

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use tokio::sync::mpsc;

pub use startup::{Options, Tuning};

use crate::log::{Changes, Feed};
use crate::model::Result;
use crate::service::Broker;

const PAUSE_AFTER_FAULT: Duration = Duration::from_secs(1);
const SET_ASIDE_RETRY: Duration = Duration::from_secs(5);
const FEEDS_AT_ONCE: usize = 8;

fn start_tasks(broker: &Broker, lagging: mpsc::UnboundedReceiver<Arc<Feed>>) {
    let (saver, stop) = (broker.0.saver.clone(), broker.0.stop.clone());
    broker.0.tasks.spawn(async move { saver.run(&stop).await });
    cache::start(broker);
    spawn(broker, catch_up(lagging));
    spawn(broker, retry_set_aside(broker.clone()));
    spawn(broker, expiry::run(broker.clone()));
    spawn(broker, lapses::run(broker.clone()));
    spawn(broker, retention::run(broker.clone()));
    spawn(broker, purge::run(broker.clone()));
    spawn(broker, event_relay::run(broker.clone()));
    spawn(broker, remote_logs::run(broker.clone()));
}

/// Runs `task` until the broker closes.
fn spawn(broker: &Broker, task: impl Future<Output = ()> + Send + 'static) {
    broker.0.tasks.spawn(broker.0.stop.clone().run_until_cancelled_owned(task));
}

/// The logs that change from now on. At first, all count as changed.
fn changed_logs(broker: &Broker) -> Arc<Changes> {
    let changes = broker.0.loader.feeds.changed.subscribe();
    broker.0.catalog.all_topics().iter().for_each(|topic| changes.add(topic.id));
    changes
}

/// Logs a fault and pauses, since the caller is about to try again.
async fn log_and_pause(doing: &str, outcome: Result<()>) {
    if let Err(error) = outcome {
        tracing::error!(%error, "{doing} failed; trying again");
        tokio::time::sleep(PAUSE_AFTER_FAULT).await;
    }
}

async fn retry_set_aside(broker: Broker) {
    loop {
        tokio::time::sleep(SET_ASIDE_RETRY).await;
        log_and_pause("reading the rows that are set aside", broker.0.loader.retry_set_aside().await).await;
    }
}

async fn catch_up(mut lagging: mpsc::UnboundedReceiver<Arc<Feed>>) {
    futures_util::stream::poll_fn(|context| lagging.poll_recv(context))
        .for_each_concurrent(FEEDS_AT_ONCE, |feed| async move {
            log_and_pause("following a log", feed.catch_up().await).await;
        })
        .await;
}
