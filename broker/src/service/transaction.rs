//! A transaction that changes the catalogue, and brings the copy in memory up to date afterwards.

use sea_orm::DatabaseTransaction;

use super::{Broker, Cluster};
use crate::catalog::Change;
use crate::model::{Code, Result, Start, SubscriptionId, TopicId};
use crate::store::{Timed, Transaction, forget_positions};

/// The author of a change that a command made, rather than a node. No node has this id.
const COMMAND: &str = "command";

pub(crate) struct CatalogTransaction<'a> {
    pub broker: &'a Broker,
    pub inner: Transaction,
    /// The starts that were looked up before the transaction began, and their positions.
    pub found_starts: Vec<(Start, u64)>,
    changes: Vec<Change>,
    deleted: Vec<(TopicId, SubscriptionId)>,
}

impl Broker {
    /// See [`crate::store::Store::begin`] for what not to do while this is held.
    pub(crate) async fn begin_change(&self) -> Result<CatalogTransaction<'_>> {
        Ok(CatalogTransaction {
            broker: self,
            inner: self.0.store.begin().await?,
            found_starts: Vec::new(),
            changes: Vec::new(),
            deleted: Vec::new(),
        })
    }
}

impl CatalogTransaction<'_> {
    pub fn db(&self) -> &Timed<DatabaseTransaction> {
        &self.inner
    }

    pub async fn lock(&self, name: &str) -> Result<()> {
        self.inner.lock(name).await
    }

    pub async fn lock_all(&self, names: &[String]) -> Result<()> {
        self.inner.lock_all(names).await
    }

    pub fn changed(&mut self, change: Change) {
        self.changes.push(change);
    }

    /// Takes a deleted subscription out of its block. That is done at the commit, as blocks are locked last.
    pub fn forget_position(&mut self, topic: TopicId, id: SubscriptionId) {
        self.deleted.push((topic, id));
    }

    /// Returns once the change is on disk and this node has applied it.
    pub async fn commit(self) -> Result<()> {
        if !self.deleted.is_empty() {
            Box::pin(forget_positions(&self.inner, &self.deleted)).await?;
        }
        let (broker, transaction, changes) = (self.broker.clone(), self.inner, self.changes);
        // Also for a command that runs alongside the nodes. They read its changes at their next heartbeat.
        if broker.0.store.is_shared() && !changes.is_empty() {
            let author = broker.0.cluster.as_ref().map_or(COMMAND, |cluster| &cluster.id);
            Cluster::record_changes(author, &transaction, &changes).await?;
        }
        // A task of its own, so that a caller who disconnects cannot leave the copy stale.
        let task = self.broker.0.tasks.spawn(async move {
            if let Err(error) = transaction.commit().await {
                // The commit may have happened all the same, or be about to.
                if let Some(cluster) = &broker.0.cluster {
                    cluster.read_own_changes_too();
                }
                broker.0.catalog.defer(changes);
                return Err(error);
            }
            broker.0.peers.catalog_changed();
            broker.0.loader.apply_changes(changes).await
        });
        task.await.map_err(|cause| Code::Internal.because("A commit was cut short.").caused_by(cause))?
    }
}
