//! Giving a subscription back the access that it lost with its owner's key.

use belfry_entity::api_key;
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter};

use crate::model::{Code, Key, Result, Role, Subscription};
use crate::service::transaction::CatalogTransaction;

impl CatalogTransaction<'_> {
    /// Restores access on the authority of `key`, which may manage the subscription. The caller saves it.
    pub(crate) async fn restore_access(&self, subscription: &mut Subscription, key: &Key) -> Result<()> {
        if key.owner == subscription.owner && !key.is_preauthenticated() {
            let filter = self.broker.key_filter(key, &subscription.topic);
            if !subscription.key_filter.is_within(&filter) {
                subscription.key_filter = filter.shared();
            }
        }
        let needs_key = key.rights.role != Role::Admin;
        // A portal link can outlast its owner's keys, and must not bypass their deletion.
        if needs_key {
            let keys = self.keys_of(&subscription.project, &subscription.owner).await?;
            if !keys.iter().any(|key| self.broker.entitles(key, subscription)) {
                return Err(Code::Forbidden.because(
                    "Its owner has no key for its messages. Resuming it requires such a key or an admin key.",
                ));
            }
        }
        subscription.lifecycle.grant(needs_key);
        Ok(())
    }

    /// The owner's keys, read from the database. A key that cannot be read gives no access.
    pub(super) async fn keys_of(&self, project: &str, owner: &str) -> Result<Vec<Key>> {
        let rows = api_key::Entity::find()
            .filter(api_key::Column::Owner.eq(owner))
            .filter(api_key::Column::Project.eq(project));
        let read = |row| {
            let key = Key::from_row(row, &self.broker.0.sealer);
            key.inspect_err(|error| tracing::warn!(%error, "skipping a key that cannot be read")).ok()
        };
        Ok(rows.all(self.db()).await?.into_iter().filter_map(read).collect())
    }
}
