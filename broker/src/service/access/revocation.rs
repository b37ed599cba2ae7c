//! Suspending the subscriptions that lose their access with a deleted key, in batches.
//!
//! The transaction that deletes the key leaves a record. Each batch moves the bookmark in it, and the last
//! one removes it. So any node can continue the work, and none repeats it on what was resumed meanwhile.

use serde::{Deserialize, Serialize};

use crate::model::{
    Key, LAST_KEY_DELETED, MAX_CLOCK_SKEW, NO_KEY_FITS, Result, Rights, Role, SubscriptionId, Timestamp,
};
use crate::service::transaction::CatalogTransaction;
use crate::service::{BATCH, Broker};
use crate::store::{
    Bookmark, ListScope, SubscriptionList, Subset, delete_record, read_record, read_records, write_record,
};

const REVOCATIONS: &str = "key revocations";

#[derive(Serialize, Deserialize)]
struct Revocation {
    key: String,
    project: String,
    owner: String,
    rights: Rights,
    /// Of the owner's other keys at that time. What happens to keys later does not change the outcome.
    left: Vec<Rights>,
    deleted_at: Timestamp,
    /// The owner's subscriptions up to here have been dealt with.
    done: Option<Bookmark>,
}

impl Revocation {
    /// The deleted key, without its secret.
    fn key(&self) -> Key {
        self.key_with(&self.rights)
    }

    fn key_with(&self, rights: &Rights) -> Key {
        let (project, owner) = (self.project.clone(), self.owner.clone());
        Key::new(self.key.clone(), String::new(), project, owner, rights.clone())
    }
}

impl Broker {
    async fn revocation(&self, key: &str) -> Result<Option<Revocation>> {
        read_record(&self.0.store.read, &self.0.sealer, REVOCATIONS, key).await
    }

    /// A deleted key whose owner's subscriptions have not all been dealt with.
    pub(super) async fn key_being_revoked(&self, id: &str) -> Result<Option<Key>> {
        Ok(self.revocation(id).await?.map(|revocation| revocation.key()))
    }

    /// Resumes the revocations that a fault or a restart has interrupted.
    pub(crate) async fn finish_revocations(&self) -> Result<()> {
        let mut outcome = Ok(());
        for revocation in read_records::<Revocation>(&self.0.store.read, &self.0.sealer, REVOCATIONS).await? {
            outcome = outcome.and(self.finish_revocation(&revocation.key).await);
        }
        outcome
    }

    /// Returns once all that has lost access is suspended, whichever node did it.
    pub(super) async fn finish_revocation(&self, key: &str) -> Result<()> {
        while let Some(revocation) = self.revocation(key).await? {
            let (ids, done) = self.next_to_revoke(&revocation).await?;
            let mut transaction = self.begin_change().await?;
            transaction.lock_owner(&revocation.project, &revocation.owner).await?;
            let stored =
                read_record::<Revocation>(transaction.db(), &self.0.sealer, REVOCATIONS, key).await?;
            // Otherwise someone else has done this batch.
            if stored.is_some_and(|stored| stored.done == revocation.done) {
                transaction.revoke_access(&revocation, &ids).await?;
                match done {
                    Some(_) => transaction.write_revocation(&Revocation { done, ..revocation }).await?,
                    None => delete_record(&transaction.inner, REVOCATIONS, key).await?,
                }
            }
            transaction.commit().await?;
        }
        self.synchronize().await
    }

    /// The next batch, and the bookmark after it unless it is the last.
    async fn next_to_revoke(
        &self,
        revocation: &Revocation,
    ) -> Result<(Vec<SubscriptionId>, Option<Bookmark>)> {
        // An admin may own a whole mailing list, none of which needs a key.
        let subset = (revocation.rights.role == Role::Admin).then_some(Subset::ByKey);
        let scope = ListScope::of_owner(&revocation.project, &revocation.owner);
        let mut list = SubscriptionList::all(scope).only(subset);
        if let Some(done) = &revocation.done {
            list.skip_to(done.clone());
        }
        while let Some(ids) = list.next(&self.0.store.read, BATCH).await? {
            if !ids.is_empty() {
                return Ok((ids, list.bookmark()));
            }
        }
        Ok((Vec::new(), None))
    }
}

impl CatalogTransaction<'_> {
    /// Keeps the owner's keys from being deleted by anyone else until the transaction ends.
    pub(super) async fn lock_owner(&self, project: &str, owner: &str) -> Result<()> {
        self.lock(&format!("owner {project} {owner}")).await
    }

    /// For a key that this transaction has deleted. [`Broker::finish_revocation`] must follow the commit.
    pub(super) async fn begin_revocation(&self, deleted: &Key) -> Result<()> {
        let left = self.keys_of(&deleted.project, &deleted.owner).await?;
        let revocation = Revocation {
            left: left.into_iter().map(|key| key.rights).collect(),
            key: deleted.id.clone(),
            project: deleted.project.clone(),
            owner: deleted.owner.clone(),
            rights: deleted.rights.clone(),
            deleted_at: Timestamp::now(),
            done: None,
        };
        self.write_revocation(&revocation).await
    }

    async fn write_revocation(&self, revocation: &Revocation) -> Result<()> {
        let (sealer, value) = (&self.broker.0.sealer, serde_json::to_vec(revocation)?);
        write_record(&self.inner, sealer, REVOCATIONS, &revocation.key, value, Timestamp::NEVER).await
    }

    async fn revoke_access(&mut self, revocation: &Revocation, ids: &[SubscriptionId]) -> Result<()> {
        let (broker, deleted) = (self.broker, revocation.key());
        let mut all = self.find_all(ids).await?;
        let left: Vec<_> = revocation.left.iter().map(|rights| revocation.key_with(rights)).collect();
        let present = self.keys_of(&deleted.project, &deleted.owner).await?;
        let reason = if left.is_empty() { LAST_KEY_DELETED } else { NO_KEY_FITS };
        all.retain_mut(|subscription| {
            // A subscription that needs no key may still have been made with this key, for example by a
            // portal link.
            let concerned = subscription.lifecycle.needs_key()
                || (deleted.rights.role != Role::Admin
                    && subscription.created_at <= revocation.deleted_at + MAX_CLOCK_SKEW
                    && (left.is_empty() || broker.entitles(&deleted, subscription)));
            // One that was made or resumed since then may rest on a newer key.
            let is_newer = subscription.updated_at > revocation.deleted_at;
            let mut keys = left.iter().chain(present.iter().filter(|_| is_newer));
            concerned
                && *subscription.project == *deleted.project
                && !keys.any(|key| broker.entitles(key, subscription))
                && subscription.lifecycle.revoke(reason, Timestamp::now())
        });
        self.save_all(&mut all).await
    }
}
