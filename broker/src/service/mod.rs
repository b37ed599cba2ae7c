//! Opening and closing the broker, and the parts that it is made of.

use std::sync::Arc;

use async_trait::async_trait;
use belfry_entity::data_key;
use sea_orm::{EntityTrait, IntoActiveModel};
use tokio::sync::{Notify, mpsc};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::bell::ReadyQueue;
use crate::catalog::Catalog;
use crate::cluster::{Cluster, Gossip, Tenure};
use crate::cursor::{Cursor, Followers, Saver};
use crate::log::{FeedServices, JetStreamLog, Log, SqlLog, TailBudget};
use crate::seal::Sealer;
use crate::store::{Connections, Store};
use crate::{
    Code, Database, Endpoint, Error, JetStreamOptions, Node, NodeOptions, Result, SubscriptionId, Transport,
    random_token, upkeep,
};

const DATA_KEY_ID: i32 = 1;
pub(crate) const DATA_KEY_CONTEXT: &[u8] = b"data key";

/// Says which endpoints this installation can send to.
#[async_trait]
pub trait Gate: Send + Sync {
    /// Refuses a transport that is not set up, and an address that the guard forbids.
    async fn admit(&self, transport: Transport, endpoint: &Endpoint) -> Result<()>;

    /// The messages of a topic that a key which is not an admin's must never get, whichever API it
    /// subscribes through.
    fn withheld(&self, _key: &crate::Key, _topic: &str) -> Option<crate::Filter> {
        None
    }
}

pub struct Options {
    pub database: Database,
    pub master_key: [u8; 32],
    /// The memory that recent messages may take.
    pub tail_bytes: usize,
    pub quotas: crate::Quotas,
    pub gate: Arc<dyn Gate>,
    /// None for a tool that serves nothing, and so takes no work from the nodes.
    pub node: Option<NodeOptions>,
    pub jetstream: Option<JetStreamOptions>,
}

/// A cheap handle on the core.
#[derive(Clone)]
pub struct Broker(pub(crate) Arc<Parts>);

pub(crate) struct Parts {
    pub store: Store,
    pub sealer: Sealer,
    pub catalog: Catalog,
    pub quotas: crate::Quotas,
    pub gate: Arc<dyn Gate>,
    pub sql_log: Arc<dyn Log>,
    pub jetstream: Option<Arc<dyn Log>>,
    pub feeds: Arc<FeedServices>,
    /// Present when this is one of the nodes of a shared database.
    pub cluster: Option<Arc<Cluster>>,
    pub lone_node: Option<Node>,
    pub tenure: Arc<Tenure>,
    pub gossip: Arc<Gossip>,
    pub ready: ReadyQueue,
    ready_out: tokio::sync::Mutex<mpsc::UnboundedReceiver<SubscriptionId>>,
    pub saver: Arc<Saver>,
    pub followers: Followers,
    pub notices: Notify,
    /// Rung when a system event has been raised.
    pub events: Arc<Notify>,
    /// Rung when a topic has been deleted, and its messages are to be removed.
    pub abandoned: Notify,
    pub draining: CancellationToken,
    /// Everything that may still write. It ends before the writer does.
    pub tasks: TaskTracker,
    pub stop: CancellationToken,
    writer: TaskTracker,
    stop_writer: CancellationToken,
}

impl Broker {
    /// Opens and migrates the database, and loads keys, topics and subscriptions.
    pub async fn open(options: Options) -> Result<Self> {
        let id = random_token(12);
        let connections = Connections::open(&options.database, &id).await?;
        let (cluster, lone_node) = match (options.node, &options.database) {
            (None, _) => (None, None),
            (Some(node), Database::Postgres(_)) => {
                (Some(Arc::new(Cluster::new(id, node, connections.writer.pool(3)))), None)
            }
            (Some(node), Database::Sqlite(_)) => (None, Some(Node::lone(id, node))),
        };
        let (store, writer) = Store::new(connections);
        let (writer_task, stop_writer) = (TaskTracker::new(), CancellationToken::new());
        writer.start(&writer_task, stop_writer.clone())?;
        writer_task.close();
        let stop_on_failure = stop_writer.clone().drop_guard();
        let sealer = open_data_key(&store, &options.master_key).await?;
        let (lagging, lagging_out) = mpsc::unbounded_channel();
        let (ready, ready_out) = mpsc::unbounded_channel();
        let events = Arc::new(Notify::new());
        let (tasks, gossip) = (TaskTracker::new(), Arc::<Gossip>::default());
        let tenure = Arc::new(Tenure::new(!store.is_shared()));
        let jetstream: Option<Arc<dyn Log>> = match &options.jetstream {
            Some(nats) => Some(Arc::new(JetStreamLog::connect(nats, tasks.clone()).await?)),
            None => None,
        };
        let budget = TailBudget::new(options.tail_bytes);
        let broker = Self(Arc::new(Parts {
            sealer,
            catalog: Catalog::default(),
            quotas: options.quotas,
            gate: options.gate,
            sql_log: Arc::new(SqlLog(store.clone())),
            jetstream,
            feeds: Arc::new(FeedServices { budget, lagging, gossip: gossip.clone() }),
            ready,
            ready_out: ready_out.into(),
            saver: Arc::new(Saver::new(store.clone(), tenure.clone(), gossip.clone(), events.clone())),
            events,
            followers: Followers::default(),
            notices: Notify::new(),
            abandoned: Notify::new(),
            draining: CancellationToken::new(),
            tasks,
            cluster,
            lone_node,
            tenure,
            gossip,
            stop: CancellationToken::new(),
            writer: writer_task,
            stop_writer,
            store,
        }));
        broker.load_and_join().await?;
        upkeep::start(&broker, lagging_out);
        stop_on_failure.disarm();
        Ok(broker)
    }

    /// Fails if the database cannot be reached, or the broker is draining.
    pub async fn check_ready(&self) -> Result<()> {
        if self.0.draining.is_cancelled() {
            return Err(Error::stopping());
        }
        self.0.tenure.require_fresh()?;
        data_key::Entity::find_by_id(DATA_KEY_ID).one(&self.0.store.read).await?;
        Ok(())
    }

    /// Ends long polls and followers. Everything else works until [`Self::close`].
    pub fn drain(&self) {
        self.0.draining.cancel();
        self.0.followers.ring_all();
    }

    /// Returns once [`Self::drain`] has been called.
    pub async fn draining(&self) {
        self.0.draining.cancelled().await;
    }

    /// Saves all progress and closes the database.
    pub async fn close(&self) -> Result<()> {
        self.drain();
        self.0.catalog.cursors().iter().for_each(|cursor| cursor.checkpoint(u64::MAX));
        self.0.stop.cancel();
        self.0.tasks.close();
        self.0.tasks.wait().await;
        self.leave().await?;
        self.0.stop_writer.cancel();
        self.0.store.close().await?;
        self.0.writer.wait().await;
        Ok(())
    }

    /// The next push subscription that needs a worker. It is not given out again until that worker
    /// calls [`Cursor::leave`].
    pub async fn next_ready(&self) -> Arc<Cursor> {
        let mut ready = self.0.ready_out.lock().await;
        loop {
            // The queue cannot close, since `self` holds a sender.
            if let Some(cursor) = ready.recv().await.and_then(|id| self.0.catalog.cursor(id)) {
                return cursor;
            }
        }
    }
}

/// Secrets are sealed under a data key, and only that key under the master key. So changing the
/// master key rewrites one row.
async fn open_data_key(store: &Store, master_key: &[u8; 32]) -> Result<Sealer> {
    let master = Sealer::new(master_key);
    let transaction = store.begin().await?;
    transaction.lock("data key").await?;
    let wrappings = data_key::Entity::find().all(&*transaction).await?;
    if !wrappings.is_empty() {
        return Ok(Sealer::new(&unwrap_data_key(&wrappings, master_key)?.1));
    }
    let key: [u8; 32] = rand::random();
    let row = data_key::Model { id: DATA_KEY_ID, wrapped: master.seal(DATA_KEY_CONTEXT, &key)? };
    data_key::Entity::insert(row.into_active_model()).exec_without_returning(&*transaction).await?;
    transaction.commit().await?;
    Ok(Sealer::new(&key))
}

/// The data key, and the id of the row that this master key opens. There is a row for each master
/// key that works: more than one only during a rotation.
pub(crate) fn unwrap_data_key(rows: &[data_key::Model], master_key: &[u8; 32]) -> Result<(i32, Vec<u8>)> {
    let master = Sealer::new(master_key);
    rows.iter().find_map(|row| Some((row.id, master.open(DATA_KEY_CONTEXT, &row.wrapped).ok()?))).ok_or_else(
        || {
            Code::Unauthenticated.because(
                "The master key is not the one that this database was sealed with. \
             Set BELFRY_MASTER_KEY to the right key, or put its file back in the data folder.",
            )
        },
    )
}
