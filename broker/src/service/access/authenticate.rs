//! Authentication, and the check of rights that every operation on a subscription starts with.

use std::sync::Arc;

use crate::cursor::Cursor;
use crate::model::{
    Caller, Code, Credential, Error, Result, Role, Subscription, SubscriptionId, same_secret,
};
use crate::service::Broker;

/// What an operation needs of a subscription.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Need {
    /// Read, renew, consume or delete: what its token may do.
    Use,
    Manage,
}

fn unauthenticated() -> Error {
    Code::Unauthenticated.because("The key or token is not valid.")
}

impl Broker {
    /// Accepts a key's `<id>.<secret>` or a subscription's token, and counts the request against the key's
    /// rate limit.
    pub async fn authenticate(&self, token: &str) -> Result<Caller> {
        let (id, secret) = token.split_once('.').ok_or_else(unauthenticated)?;
        let Ok(subscription) = id.parse() else {
            return self.authenticate_key(id, |own| same_secret(own.as_bytes(), secret.as_bytes())).await;
        };
        let proves = |own: &Subscription| same_secret(own.secrets.token.as_bytes(), secret.as_bytes());
        self.authenticate_subscription(subscription, proves).await
    }

    /// For schemes in which the secret is not sent: `proves` is given the key's secret, and says
    /// whether the request shows knowledge of it.
    pub async fn authenticate_key(&self, id: &str, proves: impl FnOnce(&str) -> bool) -> Result<Caller> {
        let caller = self.verify_key(id, proves).await?;
        caller.spend()?;
        Ok(caller)
    }

    /// As [`Self::authenticate_key`], but counts nothing: for a request that presents more than one
    /// credential, and calls [`Caller::spend`] once.
    pub async fn verify_key(&self, id: &str, proves: impl FnOnce(&str) -> bool) -> Result<Caller> {
        self.0.shard_leases.require_fresh()?;
        let key = self.look_up(|catalog| catalog.key(id)).await?;
        let key = key.filter(|key| proves(key.secret())).ok_or_else(unauthenticated)?;
        Ok(Caller::new(Credential::Key(key)))
    }

    /// For an API that keeps a secret of its own with a subscription. The caller may do what that
    /// subscription's token may.
    pub async fn authenticate_subscription(
        &self,
        id: SubscriptionId,
        proves: impl FnOnce(&Subscription) -> bool,
    ) -> Result<Caller> {
        // Another node may just have replaced the secret.
        self.synchronize().await?;
        let subscription = self.find_subscription(id).await?;
        self.0.catalog.require_readable_subscription(id)?;
        let subscription = subscription.filter(|found| proves(found)).ok_or_else(unauthenticated)?;
        Ok(Caller::new(Credential::Token(subscription)))
    }

    /// The same caller, acting in `project`. To all but the root key, other projects do not exist.
    pub async fn in_project(&self, caller: &Caller, project: &str) -> Result<Caller> {
        if caller.project() == project {
            return Ok(caller.clone());
        }
        if caller.is_root() && self.look_up(|catalog| catalog.project(project)).await?.is_some() {
            return Ok(caller.acting_in(project));
        }
        Err(Code::ProjectNotFound.because("There is no such project."))
    }

    /// Whether a caller that holds a connection open would still be authenticated.
    pub fn still_admits(&self, caller: &Caller) -> bool {
        match caller.credential() {
            Credential::Key(shown) => {
                self.0.catalog.key(&shown.id).is_some_and(|key| key.secret() == shown.secret())
            }
            Credential::Preauthenticated(_) => true,
            Credential::Token(shown) => {
                self.current_subscription(shown).is_some_and(|now| now.secrets.token == shown.secrets.token)
            }
        }
    }

    /// The subscription, if the caller may have it for this need.
    pub(crate) async fn authorize(
        &self,
        caller: &Caller,
        id: SubscriptionId,
        need: Need,
    ) -> Result<Arc<Cursor>> {
        if need == Need::Manage || caller.key().is_some() {
            caller.require(Role::Subscribe)?;
        }
        self.synchronize().await?;
        let cursor = self.cursor(id).await?;
        self.0.catalog.require_readable_subscription(id)?;
        let cursor = cursor.filter(|cursor| caller.sees(&cursor.subscription()));
        let cursor = cursor.filter(|cursor| self.may_share(caller, &cursor.subscription()));
        cursor.ok_or_else(Subscription::not_found)
    }
}
