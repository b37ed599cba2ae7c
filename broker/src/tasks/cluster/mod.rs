//! The tasks of a node in a cluster. They renew its node lease (`membership`), spread the push
//! subscriptions (`shards`), read what the others have changed (`changes`), and wake them (`notify`).

mod changes;
mod membership;
mod notify;
mod shards;

use super::spawn;
use crate::model::Result;
use crate::service::Broker;

impl Broker {
    /// Loads the catalogue and, on a shared database, joins the other nodes.
    pub(super) async fn load_and_join(&self) -> Result<()> {
        let Some(cluster) = self.0.cluster.clone() else { return self.0.loader.load_catalog().await };
        // First, so that whatever changes during the load is read afterwards.
        cluster.changes.start(&cluster.pool).await?;
        self.0.loader.load_catalog().await?;
        let mut member = membership::Member::join(self.clone(), cluster.clone()).await?;
        member.heartbeat().await?;
        spawn(self, member.run());
        spawn(self, notify::send_queued(self.clone(), cluster.clone()));
        spawn(self, notify::listen(self.clone(), cluster.clone()));
        spawn(self, changes::follow(self.clone(), cluster));
        Ok(())
    }

    /// Hands this node's shards over at once. Its progress has been saved.
    pub(super) async fn leave(&self) -> Result<()> {
        let Some(cluster) = &self.0.cluster else { return Ok(()) };
        if let Err(error) = membership::leave(cluster).await {
            tracing::warn!(%error, "could not leave the cluster; others take over when the node lease ends");
        }
        Ok(cluster.pool.run(cluster.pool.connection.close_by_ref()).await?)
    }
}
