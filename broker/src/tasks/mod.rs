//! The broker's background tasks. While there is nothing to do, none of them makes a query, except
//! for a purge of old history every few minutes.

mod leases;
mod purge;
mod retention;

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use tokio::sync::mpsc;

use crate::log::Feed;
use crate::{Broker, Result};

const PAUSE_AFTER_FAULT: Duration = Duration::from_secs(1);
const FEEDS_AT_ONCE: usize = 8;

pub(crate) fn start(broker: &Broker, lagging: mpsc::UnboundedReceiver<Arc<Feed>>) {
    let (saver, stop) = (broker.0.saver.clone(), broker.0.stop.clone());
    broker.0.tasks.spawn(async move { saver.run(&stop).await });
    spawn(broker, catch_up(lagging));
    spawn(broker, leases::run(broker.clone()));
    spawn(broker, retention::run(broker.clone()));
    spawn(broker, purge::run(broker.clone()));
    spawn(broker, crate::system_event::relay(broker.clone()));
}

/// Runs `task` until the broker closes.
pub(crate) fn spawn(broker: &Broker, task: impl Future<Output = ()> + Send + 'static) {
    broker.0.tasks.spawn(broker.0.stop.clone().run_until_cancelled_owned(task));
}

/// Logs a fault and pauses, since the caller is about to try again.
pub(crate) async fn survive(doing: &str, outcome: Result<()>) {
    if let Err(error) = outcome {
        tracing::error!(%error, "{doing} failed; trying again");
        tokio::time::sleep(PAUSE_AFTER_FAULT).await;
    }
}

async fn catch_up(mut lagging: mpsc::UnboundedReceiver<Arc<Feed>>) {
    futures_util::stream::poll_fn(|context| lagging.poll_recv(context))
        .for_each_concurrent(FEEDS_AT_ONCE, |feed| async move {
            survive("following a log", feed.catch_up().await).await;
        })
        .await;
}
