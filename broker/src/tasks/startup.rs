//! Opening the broker with its background tasks, and closing it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, Semaphore, mpsc};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::database::follow_primary;
use super::{remote_logs, spawn, start_tasks};
use crate::catalog::{Catalog, Loader};
use crate::cursor::Saver;
use crate::log::{FeedServices, Log, Logs, TailBudget};
use crate::model::{DEFAULT_HISTORY_RETENTION, Quotas, Result, random_token};
use crate::service::{Broker, BrokerInner, Cluster, Gate, Meters, Node, NodeOptions};
use crate::store::{
    Connections, DEFAULT_CONNECTIONS, Database, JetStreamLog, JetStreamOptions, LoginFiles, SqlLog, Store,
    Watcher, open_data_key,
};
use crate::sync::{PeerNotifier, ReadyQueue, ShardLeases};

/// One batch can write while another is prepared or read back.
const BATCH_TURNS: usize = 2;
const DEFAULT_CACHED_SUBSCRIPTIONS: usize = 50_000;

pub struct Options {
    pub database: Database,
    pub master_key: [u8; 32],
    /// The memory that recent messages may take.
    pub tail_bytes: usize,
    pub quotas: Quotas,
    pub gate: Arc<dyn Gate>,
    /// None for a tool that serves nothing, and so takes no work from the nodes.
    pub node: Option<NodeOptions>,
    pub jetstream: Option<JetStreamOptions>,
}

/// Options that have a default.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Tuning {
    /// The most connections to PostgreSQL that are open together. It must be 9 or more.
    pub database_connections: u32,
    /// A NATS credentials file, with a user's JWT and seed.
    pub nats_credentials_file: Option<PathBuf>,
    /// A file with the NKey seed of a NATS user.
    pub nats_nkey_file: Option<PathBuf>,
    /// How long attempts, settlements and dead letters are kept.
    pub history_retention: Duration,
    /// How many idle subscriptions stay in memory. The others are read when they are needed.
    pub cached_subscriptions: usize,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            database_connections: DEFAULT_CONNECTIONS,
            nats_credentials_file: None,
            nats_nkey_file: None,
            history_retention: DEFAULT_HISTORY_RETENTION,
            cached_subscriptions: DEFAULT_CACHED_SUBSCRIPTIONS,
        }
    }
}

impl Broker {
    /// Opens and migrates the database, and loads keys, topics and subscriptions.
    pub async fn open(options: Options) -> Result<Self> {
        Self::open_with(options, Tuning::default()).await
    }

    /// As [`Self::open`].
    pub async fn open_with(options: Options, tuning: Tuning) -> Result<Self> {
        let id = random_token(12);
        let mut connections = Connections::open(&options.database, &id, tuning.database_connections).await?;
        let watcher = connections.watcher.take().inspect(Watcher::start_clock);
        let (cluster, single_node) = match (options.node, connections.cluster.take()) {
            (None, _) => (None, None),
            (Some(node), Some(pool)) => (Some(Arc::new(Cluster::new(id, node, pool))), None),
            (Some(node), None) => (None, Some(Node::single(id, node))),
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
        let (tasks, peers) = (TaskTracker::new(), Arc::<PeerNotifier>::default());
        let shard_leases = Arc::new(ShardLeases::new(!store.is_shared()));
        let login = LoginFiles { credentials: tuning.nats_credentials_file, nkey: tuning.nats_nkey_file };
        let jetstream: Option<Arc<dyn Log>> = match &options.jetstream {
            Some(nats) => Some(Arc::new(JetStreamLog::connect(nats, &login, tasks.clone()).await?)),
            None => None,
        };
        let budget = TailBudget::new(options.tail_bytes);
        let saver = Saver::new(store.clone(), shard_leases.clone(), peers.clone(), events.clone());
        let loader = Loader {
            catalog: Arc::new(Catalog::new(tuning.cached_subscriptions, shard_leases.clone())),
            store: store.clone(),
            sealer: sealer.clone(),
            logs: Logs { sql: Arc::new(SqlLog(store.clone())), jetstream },
            feeds: Arc::new(FeedServices {
                budget,
                lagging,
                peers: peers.clone(),
                changed: Default::default(),
            }),
            saver: Arc::new(saver),
            ready: Arc::new(ReadyQueue { sender: ready, shard_leases: shard_leases.clone() }),
            followers: Arc::default(),
            notices: Arc::default(),
            events: events.clone(),
        };
        let broker = Self(Arc::new(BrokerInner {
            sealer,
            catalog: loader.catalog.clone(),
            quotas: options.quotas,
            history_retention: tuning.history_retention,
            meters: Meters::default(),
            gate: options.gate,
            batch_turns: Semaphore::new(BATCH_TURNS),
            logs: loader.logs.clone(),
            ready_out: ready_out.into(),
            saver: loader.saver.clone(),
            events,
            followers: loader.followers.clone(),
            notices: loader.notices.clone(),
            loader,
            topic_deleted: Notify::new(),
            draining: CancellationToken::new(),
            tasks,
            cluster,
            single_node,
            shard_leases,
            peers,
            stop: CancellationToken::new(),
            writer: writer_task,
            stop_writer,
            store,
        }));
        broker.load_and_join().await?;
        if let Some(watcher) = watcher {
            spawn(&broker, follow_primary(broker.clone(), watcher));
        }
        remote_logs::check_all(&broker).await;
        start_tasks(&broker, lagging_out);
        stop_on_failure.disarm();
        Ok(broker)
    }

    /// Saves all progress and closes the database.
    pub async fn close(&self) -> Result<()> {
        self.drain();
        self.0.catalog.all_loaded().iter().for_each(|cursor| cursor.checkpoint(u64::MAX));
        self.0.stop.cancel();
        self.0.tasks.close();
        self.0.tasks.wait().await;
        if let Err(error) = remote_logs::save_marks(self).await {
            tracing::warn!(%error, "could not save the heads of streams");
        }
        self.leave().await?;
        self.0.stop_writer.cancel();
        self.0.store.close().await?;
        self.0.writer.wait().await;
        Ok(())
    }
}
