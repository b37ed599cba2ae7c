//! Finding the primary among a URL's hosts, and remembering which one it is.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use sea_orm::sqlx::postgres::{PgConnectOptions, PgConnection};
use sea_orm::sqlx::{self, ConnectOptions, Connection};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::status::Status;
use super::url::{DatabaseUrl, Host};
use super::{connection_name, pooler, refusal};
use crate::model::{Code, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Each host is tried this long after the one before it, so that a silent one holds up no other.
const HEAD_START: Duration = Duration::from_millis(250);
pub(super) const SEARCH_PAUSE: Duration = Duration::from_millis(500);

pub(crate) struct Primary {
    hosts: Vec<Host>,
    epoch: ArcSwap<Epoch>,
    /// Notified when a new connection has reached another server than the epoch's.
    pub(super) moved: Notify,
}

/// A period of unbroken contact with one server. When it ends, whatever waits for that server is given up,
/// and no connection from before is used again.
pub(crate) struct Epoch {
    host: usize,
    pub(super) server_started_at: i64,
    pub(super) history: String,
    since: Instant,
    pub ended: CancellationToken,
}

/// A connection to a primary.
pub(crate) struct Found {
    host: usize,
    pub(super) connection: PgConnection,
    pub(super) status: Status,
    pub(super) history: String,
}

impl Epoch {
    fn of(found: &Found) -> Arc<Self> {
        Arc::new(Self {
            host: found.host,
            server_started_at: found.status.started_at,
            history: found.history.clone(),
            since: Instant::now(),
            ended: CancellationToken::new(),
        })
    }

    /// Whether a connection of this age may still be used.
    pub(super) fn includes(&self, age: Duration) -> bool {
        age <= self.since.elapsed() && !self.ended.is_cancelled()
    }

    pub(super) fn reaches(&self, found: &Found) -> bool {
        (self.host, self.server_started_at) == (found.host, found.status.started_at)
    }
}

impl Primary {
    /// Fails, with the cause, if no host is a primary that Belfry can work with.
    pub async fn connect(url: &str, node: &str) -> Result<(Arc<Self>, Found)> {
        let DatabaseUrl { hosts, ignored } = DatabaseUrl::parse(url)?;
        if !ignored.is_empty() {
            tracing::warn!("these parameters of the database URL have no effect: {}", ignored.join(", "));
        }
        let prepare = |Host { name, options }| {
            // PgBouncer refuses this start-up parameter, and Belfry stores no floating-point column.
            let options = options.extra_float_digits(None).application_name(&connection_name(node));
            Host { name, options: options.disable_statement_logging() }
        };
        let hosts: Vec<Host> = hosts.into_iter().map(prepare).collect();
        let unusable = |cause| Code::Unavailable.because(format!("The database cannot be opened: {cause}."));

        // The server may be starting at the same moment.
        let began = Instant::now();
        let mut found = loop {
            match search(&hosts, 0).await {
                Ok(found) => break found,
                Err(causes) if began.elapsed() >= CONNECT_TIMEOUT => return Err(unusable(causes)),
                Err(_) => sleep(SEARCH_PAUSE).await,
            }
        };
        let Host { name, options } = &hosts[found.host];
        let kept = in_time(pooler::keeps_sessions(&mut found.connection, options)).await;
        if !kept.map_err(|cause| unusable(format!("a second connection to {name}: {cause}")))? {
            return Err(Code::WrongState.because(format!(
                "The pooler at {name} is in transaction or statement mode, but Belfry needs a session for \
                 each connection. Set its `pool_mode` to `session`, or connect to PostgreSQL directly."
            )));
        }
        let primary = Self { hosts, epoch: Epoch::of(&found).into(), moved: Notify::new() };
        Ok((Arc::new(primary), found))
    }

    pub fn epoch(&self) -> Arc<Epoch> {
        self.epoch.load_full()
    }

    pub fn options(&self) -> PgConnectOptions {
        self.hosts[self.epoch.load().host].options.clone()
    }

    pub(super) fn host_of(&self, found: &Found) -> &Host {
        &self.hosts[found.host]
    }

    pub(super) fn begin_epoch(&self, found: &Found) {
        self.epoch.store(Epoch::of(found));
    }

    /// The last primary is tried first, so that no node switches to an old primary that comes back after a
    /// fail-over.
    pub(super) async fn search(&self) -> Result<Found, String> {
        search(&self.hosts, self.epoch().host).await
    }

    /// Refuses a new connection unless it has reached the epoch's server, and can write. Another server may
    /// lack what this node remembers, so it is used only once the [`super::Watcher`] has dealt with that.
    pub(super) async fn admit(&self, connection: &mut PgConnection) -> sqlx::Result<()> {
        if Status::of(connection).await?.started_at != self.epoch().server_started_at {
            self.moved.notify_one();
            return Err(refusal("the server has been restarted or replaced"));
        }
        Ok(())
    }
}

impl Found {
    pub async fn close(self) {
        if let Err(error) = self.connection.close().await {
            tracing::debug!(%error, "a connection did not close cleanly");
        }
    }
}

/// The error says what is wrong with each host.
async fn search(hosts: &[Host], first: usize) -> Result<Found, String> {
    let try_host = |turn: usize| async move {
        sleep(HEAD_START * turn as u32).await;
        let host = (first + turn) % hosts.len();
        let outcome = in_time(open(host, &hosts[host].options)).await;
        outcome.map_err(|cause| format!("{}: {cause}", hosts[host].name))
    };
    let mut tries: FuturesUnordered<_> = (0..hosts.len()).map(try_host).collect();
    let mut causes = Vec::new();
    while let Some(outcome) = tries.next().await {
        match outcome {
            Ok(found) => return Ok(found),
            Err(cause) => causes.push(cause),
        }
    }
    causes.sort();
    Err(causes.join("; "))
}

async fn open(host: usize, options: &PgConnectOptions) -> sqlx::Result<Found> {
    let mut connection = PgConnection::connect_with(options).await?;
    let status = Status::of(&mut connection).await?;
    let history = status.history(&mut connection).await?;
    Ok(Found { host, connection, status, history })
}

pub(super) async fn in_time<T>(call: impl Future<Output = sqlx::Result<T>>) -> sqlx::Result<T> {
    timeout(CONNECT_TIMEOUT, call).await.map_err(|_| refusal("it does not answer"))?
}
