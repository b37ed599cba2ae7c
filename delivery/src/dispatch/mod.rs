//! The worker pool.
//!
//! A subscription with something to send has a worker: one task, which runs all its sends. An idle
//! subscription has none, and neither has one that must wait for long. Workers share only the limits on their
//! number and on sends in flight, and the providers' queues.

mod admission;
mod limits;
mod notices;
mod queueing;
mod retry;
mod send;
mod suspension;
mod window;
mod worker;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join3;
use tokio::sync::Semaphore;
use tokio::task::{JoinHandle, JoinSet};
use tokio_util::sync::CancellationToken;

use self::admission::Admission;
use self::limits::Limits;
use crate::outbound::Outbound;

/// How long to wait before going back to a database that has just failed.
const PAUSE_AFTER_FAULT: Duration = Duration::from_secs(1);
/// A worker that starts beside more than this many does not wait for more to do.
const MOST_LINGERING: usize = 4096;

struct Shared {
    outbound: Arc<Outbound>,
    limits: Limits,
    admission: Arc<Admission>,
    /// Limits the total bytes of the batches that are waiting to fill.
    filling: Arc<Semaphore>,
    /// No new send starts once this is cancelled.
    stopping: CancellationToken,
}

pub struct Pool {
    shared: Arc<Shared>,
    task: JoinHandle<()>,
}

impl Pool {
    pub fn start(outbound: Arc<Outbound>) -> Self {
        let settings = &outbound.context.settings;
        let (overall, per_host) = (settings.max_in_flight, settings.max_in_flight_per_host);
        let limits = Limits::new(overall, per_host);
        let admission = Admission::new(outbound.context.broker.clone(), overall, per_host);
        let filling =
            Arc::new(Semaphore::new(outbound.context.settings.buffer_bytes.min(Semaphore::MAX_PERMITS)));
        let shared =
            Arc::new(Shared { outbound, limits, admission, filling, stopping: CancellationToken::new() });
        Self { task: tokio::spawn(dispatch(shared.clone())), shared }
    }

    /// Lets the sends in flight finish, for up to `within`. The rest are sent again after a restart.
    pub async fn stop(mut self, within: Duration) {
        self.shared.stopping.cancel();
        tracing::info!("stopping: no more sends start");
        if tokio::time::timeout(within, &mut self.task).await.is_err() {
            tracing::warn!("some sends were still in flight, and will be repeated");
            self.task.abort();
        }
    }
}

async fn dispatch(shared: Arc<Shared>) {
    let mut workers = JoinSet::new();
    workers.spawn(notices::run(shared.clone()));
    let upkeep = shared.clone();
    workers.spawn(async move {
        let Shared { outbound, admission, stopping, .. } = &*upkeep;
        let providers = &outbound.context.providers;
        stopping.run_until_cancelled(join3(outbound.receive(), providers.run(), admission.run())).await;
    });
    loop {
        tokio::select! {
            cursor = shared.outbound.context.broker.next_ready() => {
                let may_linger = !cursor.is_transient() && workers.len() < MOST_LINGERING;
                workers.spawn(worker::run(shared.clone(), cursor, may_linger));
            }
            Some(ended) = workers.join_next() => report_panic(ended),
            () = shared.stopping.cancelled() => break,
        }
    }
    while let Some(ended) = workers.join_next().await {
        report_panic(ended);
    }
}

fn report_panic(ended: Result<(), tokio::task::JoinError>) {
    if let Err(error) = ended {
        tracing::error!(%error, "a worker died; what it held is sent after a restart");
    }
}
