//! The [`Broker`] and its operations. Each operation checks the rights of its caller, and then works on
//! the catalog, a cursor or the store. The broker is opened and closed in `tasks`.

mod access;
mod cluster;
mod consume;
mod detached;
mod direct_sms;
mod erasure;
mod events;
mod health;
mod history;
mod lookup;
mod notices;
mod records;
mod subscriptions;
mod templates;
mod topics;
mod transaction;
mod usage;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use belfry_entity::data_key;
use sea_orm::EntityTrait;
use tokio::sync::{Notify, Semaphore, mpsc};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub(crate) use cluster::{Cluster, sql};
pub use cluster::{Node, NodeOptions};
pub use consume::{Closed, Event, Follower, Peeked};
pub(crate) use subscriptions::BATCH;
pub use subscriptions::Confirmed;
pub use topics::{Index, Publish};
pub use usage::Census;
pub(crate) use usage::{ByteQuotas, Meters};

use crate::catalog::{Catalog, Loader, Presence};
use crate::cursor::{Cursor, Saver};
use crate::log::Logs;
use crate::model::{
    Endpoint, Error, Filter, Key, Quotas, Result, Sealer, SubscriptionId, Timestamp, Transport,
};
use crate::store::{DATA_KEY_ID, Store};
use crate::sync::{Followers, PeerNotifier, ShardLeases};

/// Says which endpoints this installation can send to.
#[async_trait]
pub trait Gate: Send + Sync {
    /// Refuses a transport that is not set up, and an address that the guard forbids.
    async fn admit(&self, transport: Transport, endpoint: &Endpoint) -> Result<()>;

    /// Does [`Self::admit`] for each, and gives the verdicts in the same order.
    async fn admit_all(&self, endpoints: &[(Transport, &Endpoint)]) -> Vec<Result<()>> {
        let mut verdicts = Vec::with_capacity(endpoints.len());
        for (transport, endpoint) in endpoints {
            verdicts.push(self.admit(*transport, endpoint).await);
        }
        verdicts
    }

    /// The messages of a topic that a key which is not an admin's must never get, whichever API it
    /// subscribes through.
    fn withheld(&self, _key: &Key, _topic: &str) -> Option<Filter> {
        None
    }
}

/// A cheap handle on the core.
#[derive(Clone)]
pub struct Broker(pub(crate) Arc<BrokerInner>);

pub(crate) struct BrokerInner {
    pub store: Store,
    pub sealer: Sealer,
    pub catalog: Arc<Catalog>,
    pub loader: Loader,
    pub quotas: Quotas,
    pub history_retention: Duration,
    pub meters: Meters,
    pub gate: Arc<dyn Gate>,
    /// Limits the transactions that batches of new subscriptions have open, which other writes wait behind.
    pub batch_turns: Semaphore,
    pub logs: Logs,
    /// Present when this is one of the nodes of a shared database.
    pub cluster: Option<Arc<Cluster>>,
    pub single_node: Option<Node>,
    pub shard_leases: Arc<ShardLeases>,
    pub peers: Arc<PeerNotifier>,
    pub ready_out: tokio::sync::Mutex<mpsc::UnboundedReceiver<SubscriptionId>>,
    pub saver: Arc<Saver>,
    pub followers: Arc<Followers>,
    pub notices: Arc<Notify>,
    /// Notified when a system event has been raised.
    pub events: Arc<Notify>,
    /// Notified when a topic has been deleted, and its messages are to be removed.
    pub topic_deleted: Notify,
    pub draining: CancellationToken,
    /// Everything that may still write. It ends before the writer does.
    pub tasks: TaskTracker,
    pub stop: CancellationToken,
    pub writer: TaskTracker,
    pub stop_writer: CancellationToken,
}

impl Broker {
    /// Fails if the database cannot be reached, or the broker is draining.
    pub async fn check_ready(&self) -> Result<()> {
        if self.0.draining.is_cancelled() {
            return Err(Error::stopping());
        }
        self.0.shard_leases.require_fresh()?;
        data_key::Entity::find_by_id(DATA_KEY_ID).one(&self.0.store.read).await?;
        Ok(())
    }

    /// Ends long polls and followers. Everything else works until [`Self::close`].
    pub fn drain(&self) {
        self.0.draining.cancel();
        self.0.followers.wake_all();
    }

    /// Returns once [`Self::drain`] has been called.
    pub async fn draining(&self) {
        self.0.draining.cancelled().await;
    }

    /// The next push subscription that needs a worker. It is not given out again until that worker
    /// calls [`Cursor::leave`].
    pub async fn next_ready(&self) -> Arc<Cursor> {
        let mut ready = self.0.ready_out.lock().await;
        loop {
            // The queue cannot close, since `self` holds a sender.
            let Some(id) = ready.recv().await else { continue };
            match self.0.catalog.find(id) {
                Presence::Loaded(cursor) if cursor.has_worker() => return cursor,
                // It was dropped from memory just as it was woken.
                Presence::Loaded(_) | Presence::Idle => self.0.catalog.wake([id]),
                Presence::Absent => {}
            }
        }
    }

    /// Has a subscription that was [parked](Cursor::park) given out again.
    pub fn wake(&self, id: SubscriptionId) {
        self.0.catalog.wake([id]);
    }

    /// Does [`Self::wake`] at this time, in place of any earlier request for that subscription.
    pub fn wake_at(&self, id: SubscriptionId, time: Timestamp) {
        self.0.catalog.alarms.set(id, time);
    }
}
