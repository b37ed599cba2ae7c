//! Ending a subscription's access when its owner loses a key, and giving it back.

use belfry_entity::{api_key, subscription};
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter};

use crate::model::{Code, Key, LAST_KEY_DELETED, NO_KEY_FITS, Result, Role, Subscription, Timestamp};
use crate::service::transaction::CatalogTransaction;

impl CatalogTransaction<'_> {
    /// Suspends the subscriptions that lose their access because this transaction has deleted a key.
    pub(super) async fn revoke_access(&mut self, deleted: &Key) -> Result<()> {
        let (broker, was_admin) = (self.broker, deleted.rights.role == Role::Admin);
        let left = self.keys_of(&deleted.project, &deleted.owner).await?;
        let reason = if left.is_empty() { LAST_KEY_DELETED } else { NO_KEY_FITS };
        for id in self.ids_where(subscription::Column::Owner.eq(&deleted.owner)).await? {
            // An admin may own a whole mailing list, none of which needs a key.
            if was_admin
                && broker.0.catalog.cursor(id).is_some_and(|it| !it.subscription().lifecycle.needs_key())
            {
                continue;
            }
            let found = self.find_readable(id).await?;
            let Some(mut subscription) = found.filter(|it| *it.project == *deleted.project) else { continue };
            // A subscription that needs no key may still have been made with this key, for example by a
            // portal link.
            let concerned = subscription.lifecycle.needs_key()
                || (!was_admin && (left.is_empty() || broker.entitles(deleted, &subscription)));
            if concerned
                && !left.iter().any(|key| broker.entitles(key, &subscription))
                && subscription.lifecycle.revoke(reason, Timestamp::now())
            {
                self.save(&mut subscription).await?;
            }
        }
        Ok(())
    }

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
    async fn keys_of(&self, project: &str, owner: &str) -> Result<Vec<Key>> {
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
