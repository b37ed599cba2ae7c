//! The connections that are kept open between requests to addresses that users supply.
//!
//! Idle connections are limited per origin, and so is the number of origins. Otherwise a fan-out to very
//! many hosts would keep a file descriptor for each.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::Duration;

use belfry_config::Settings;
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot};
use tokio::task::{JoinSet, coop::consume_budget};
use tokio::time::Instant;

use super::connection::Connection;
use super::connector::Connector;
use crate::request::Target;

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Pool {
    connector: Arc<Connector>,
    most_origins: usize,
    most_idle_per_origin: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// A sweeper runs while there are any.
    origins: HashMap<Box<[u8]>, Arc<Origin>>,
    /// The sweeper, and the dials that have outlived their requests. They end with the pool.
    tasks: JoinSet<()>,
}

impl State {
    fn spawn(&mut self, task: impl Future<Output = ()> + Send + 'static) {
        while self.tasks.try_join_next().is_some() {}
        self.tasks.spawn(task);
    }
}

impl Pool {
    pub fn new(connector: Connector, settings: &Settings) -> Arc<Self> {
        Arc::new(Self {
            connector: Arc::new(connector),
            most_origins: (settings.max_in_flight / 4).max(1),
            most_idle_per_origin: settings.max_in_flight_per_host,
            state: Mutex::default(),
        })
    }

    /// `None` if no connection to the target may be kept.
    pub fn origin(self: &Arc<Self>, target: &Target) -> Option<Arc<Origin>> {
        let mut state = self.state.lock();
        if let Some(origin) = state.origins.get(&target.origin[..]) {
            return Some(origin.clone());
        }
        if state.origins.len() >= self.most_origins {
            return None;
        }
        if state.origins.is_empty() {
            state.spawn(Self::sweep_until_empty(Arc::downgrade(self)));
        }
        let origin = Arc::new(Origin::new(self.most_idle_per_origin));
        state.origins.insert(target.origin[..].into(), origin.clone());
        Some(origin)
    }

    /// A connection for one request: an idle one, or else whichever is free or open first.
    pub async fn connection(
        &self,
        origin: Option<&Arc<Origin>>,
        target: &Arc<Target>,
        now: Instant,
    ) -> Result<Box<Connection>, String> {
        let Some(origin) = origin else { return Box::pin(self.connector.connect(target)).await };
        match origin.take(now) {
            Ok(idle) => Ok(idle),
            Err(freed) => Box::pin(self.wait_or_dial(origin, target, freed)).await,
        }
    }

    /// Dials wait for a permit, or a burst of requests would open one connection each while handshakes are
    /// slow. A dial that has begun is finished, or the pool would never grow while replies are faster.
    async fn wait_or_dial(
        &self,
        origin: &Arc<Origin>,
        target: &Arc<Target>,
        freed: Freed,
    ) -> Result<Box<Connection>, String> {
        let mut freed = freed.fuse();
        let permit = tokio::select! {
            biased;
            Ok(connection) = &mut freed => return Ok(connection),
            permit = origin.dials.clone().acquire_owned() => permit,
        };
        let (connector, target) = (self.connector.clone(), target.clone());
        let mut dial = Box::pin(async move {
            let _permit = permit;
            connector.connect(&target).await
        });
        let connection = tokio::select! {
            biased;
            Ok(connection) = &mut freed => connection,
            dialled = &mut dial => return dialled,
        };
        let origin = origin.clone();
        self.state.lock().spawn(async move {
            match dial.await {
                Ok(spare) => origin.keep(spare, Instant::now()),
                Err(error) => tracing::debug!(error, "a spare connection could not be opened"),
            }
        });
        Ok(connection)
    }

    async fn sweep_until_empty(pool: Weak<Self>) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            let Some(pool) = pool.upgrade() else { return };
            if !pool.sweep(Instant::now()).await {
                return;
            }
        }
    }

    /// Closes what has ended or expired, and forgets unused origins. Returns whether any are left.
    async fn sweep(&self, now: Instant) -> bool {
        let origins: Vec<_> = self.state.lock().origins.values().cloned().collect();
        for origin in origins {
            for useless in origin.take_useless(now) {
                drop(useless);
                consume_budget().await;
            }
            consume_budget().await;
        }
        let origins = &mut self.state.lock().origins;
        origins.retain(|_, origin| Arc::strong_count(origin) > 1 || !origin.queues.lock().idle.is_empty());
        !origins.is_empty()
    }
}

type Freed = oneshot::Receiver<Box<Connection>>;

/// The connections to one scheme, host and port.
pub(super) struct Origin {
    most_idle: usize,
    dials: Arc<Semaphore>,
    queues: Mutex<Queues>,
}

/// Requests wait only while no connection is idle.
#[derive(Default)]
struct Queues {
    /// The newest is used first, so that those which are not needed expire.
    idle: VecDeque<Box<Connection>>,
    waiting: VecDeque<oneshot::Sender<Box<Connection>>>,
}

impl Origin {
    fn new(most_idle: usize) -> Self {
        let dials = Arc::new(Semaphore::new((most_idle / 2).clamp(1, Semaphore::MAX_PERMITS)));
        Self { most_idle, dials, queues: Mutex::default() }
    }

    /// An idle connection, or else a place in the queue for the next one.
    fn take(&self, now: Instant) -> Result<Box<Connection>, Freed> {
        loop {
            let mut queues = self.queues.lock();
            let Some(connection) = queues.idle.pop_back() else {
                let (sender, freed) = oneshot::channel();
                queues.waiting.push_back(sender);
                return Err(freed);
            };
            drop(queues);
            if !connection.has_expired(now) {
                return Ok(connection);
            }
        }
    }

    /// Takes a connection back, or closes it if it is of no more use.
    pub fn keep(&self, mut connection: Box<Connection>, now: Instant) {
        connection.kept_at = Some(now);
        if !connection.is_ready() || connection.has_expired(now) {
            return;
        }
        let mut queues = self.queues.lock();
        while let Some(request) = queues.waiting.pop_front() {
            match request.send(connection) {
                Ok(()) => return,
                Err(unwanted) => connection = unwanted,
            }
        }
        if queues.idle.len() < self.most_idle {
            queues.idle.push_back(connection);
        }
    }

    fn take_useless(&self, now: Instant) -> VecDeque<Box<Connection>> {
        let Queues { idle, waiting } = &mut *self.queues.lock();
        waiting.retain(|request| !request.is_closed());
        let mut useless = VecDeque::new();
        for mut connection in std::mem::take(idle) {
            let is_useless = connection.has_expired(now) || connection.has_ended();
            if is_useless { &mut useless } else { &mut *idle }.push_back(connection);
        }
        useless
    }
}

#[cfg(test)]
mod tests;
