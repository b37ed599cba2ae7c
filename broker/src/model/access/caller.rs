//! Authentication, and the checks of rights that every operation starts with.

use std::sync::Arc;

use crate::cursor::Cursor;
use crate::{Broker, Code, Error, Key, Result, Rights, Role, Subscription, SubscriptionId, same_secret};

/// Someone who has proved who they are, acting in one project.
#[derive(Clone)]
pub struct Caller {
    /// Set when the root key acts outside its own project.
    project: Option<Arc<str>>,
    proof: Proof,
}

#[derive(Clone)]
enum Proof {
    Key(Arc<Key>),
    /// An API has checked a credential of its own, and says which rights it stands for.
    Vouched(Arc<Key>),
    /// A subscription's token. The subscription is as it was when the token was shown.
    Token(Arc<Subscription>),
}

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

impl Caller {
    /// A caller whose credential an API has checked by itself, such as a JWT.
    pub fn preauthenticated(project: &str, owner: &str, rights: Rights) -> Self {
        let key = Key::new(String::new(), String::new(), project.into(), owner.into(), rights);
        Self { project: None, proof: Proof::Vouched(Arc::new(key)) }
    }

    pub fn project(&self) -> &str {
        match (&self.project, &self.proof) {
            (Some(project), _) => project,
            (None, Proof::Key(key) | Proof::Vouched(key)) => &key.project,
            (None, Proof::Token(subscription)) => &subscription.project,
        }
    }

    /// None for a subscription's token.
    pub fn key(&self) -> Option<&Key> {
        match &self.proof {
            Proof::Key(key) | Proof::Vouched(key) => Some(key),
            Proof::Token(_) => None,
        }
    }

    /// Counts one request against the key's rate limit. If there is one, it gives how many more
    /// could follow at once.
    pub fn spend(&self) -> Result<Option<u32>> {
        self.key().map_or(Ok(None), Key::spend)
    }

    pub fn is_root(&self) -> bool {
        self.key().is_some_and(|key| key.root)
    }

    pub fn is_admin(&self) -> bool {
        self.key().is_some_and(|key| key.rights.role == Role::Admin)
    }

    /// The caller's key, if it has `role` or is an admin's.
    pub fn require(&self, role: Role) -> Result<&Key> {
        let key = self.key().filter(|key| [role, Role::Admin].contains(&key.rights.role));
        key.ok_or_else(|| Code::Forbidden.because(format!("This takes a key with the role `{role}`.")))
    }

    /// As [`Self::require`], for a topic that must be among the key's.
    pub fn require_on(&self, role: Role, topic: &str) -> Result<&Key> {
        let key = self.require(role)?;
        if !key.rights.covers(topic) {
            return Err(Code::Forbidden.because("This topic is not among this key's `topics`."));
        }
        crate::system_event::check_access(topic, role, key.rights.role)?;
        Ok(key)
    }

    pub(crate) fn sees(&self, subscription: &Subscription) -> bool {
        let key = match &self.proof {
            Proof::Token(own) => return own.id == subscription.id,
            Proof::Key(key) | Proof::Vouched(key) => key,
        };
        let in_reach = *subscription.project == *self.project() && key.rights.covers(&subscription.topic);
        let own = subscription.owner == key.owner;
        key.root
            || match key.rights.role {
                Role::Publish => false,
                Role::Subscribe => in_reach && own,
                // Another owner's subscription must be no way round an admin's own filter.
                Role::Admin => in_reach && (own || subscription.key_filter.is_within(&key.rights.filter)),
            }
    }
}

impl Broker {
    /// Takes a key's `<id>.<secret>` or a subscription's token, and counts the request against the
    /// key's rate limit.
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

    /// As [`Self::authenticate_key`], but counts nothing: for a request that shows more than one
    /// credential, and calls [`Caller::spend`] once.
    pub async fn verify_key(&self, id: &str, proves: impl FnOnce(&str) -> bool) -> Result<Caller> {
        self.0.tenure.require_fresh()?;
        let key = self.look_up(|catalog| catalog.key(id)).await?;
        let key = key.filter(|key| proves(key.secret())).ok_or_else(unauthenticated)?;
        Ok(Caller { project: None, proof: Proof::Key(key) })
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
        let subscription = self.0.catalog.cursor(id).map(|cursor| cursor.subscription());
        let subscription = subscription.filter(|found| proves(found)).ok_or_else(unauthenticated)?;
        Ok(Caller { project: None, proof: Proof::Token(subscription) })
    }

    /// The same caller, acting in `project`. To all but the root key, other projects do not exist.
    pub async fn in_project(&self, caller: &Caller, project: &str) -> Result<Caller> {
        if caller.project() == project {
            return Ok(caller.clone());
        }
        if caller.is_root() && self.look_up(|catalog| catalog.project(project)).await?.is_some() {
            return Ok(Caller { project: Some(project.into()), proof: caller.proof.clone() });
        }
        Err(Code::ProjectNotFound.because("There is no such project."))
    }

    /// Whether a caller that holds a connection open would still be let in.
    pub fn still_admits(&self, caller: &Caller) -> bool {
        match &caller.proof {
            Proof::Key(shown) => {
                self.0.catalog.key(&shown.id).is_some_and(|key| key.secret() == shown.secret())
            }
            Proof::Vouched(_) => true,
            Proof::Token(shown) => (self.0.catalog.cursor(shown.id))
                .is_some_and(|cursor| cursor.subscription().secrets.token == shown.secrets.token),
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
        let cursor = self.0.catalog.cursor(id).filter(|cursor| caller.sees(&cursor.subscription()));
        let cursor = cursor.filter(|cursor| self.may_share(caller, &cursor.subscription()));
        cursor.ok_or_else(Subscription::not_found)
    }
}
