//! An authenticated caller, and the checks of its rights that need no lookup.

use std::sync::Arc;

use crate::model::event::check_event_access;
use crate::model::{Code, Key, Result, Rights, Role, Subscription};

/// Someone who has proved who they are, acting in one project.
#[derive(Clone)]
pub struct Caller {
    /// Set when the root key acts outside its own project.
    project: Option<Arc<str>>,
    credential: Credential,
}

#[derive(Clone)]
pub(crate) enum Credential {
    Key(Arc<Key>),
    /// An API has checked a credential of its own, and says which rights it stands for.
    Preauthenticated(Arc<Key>),
    /// A subscription's token. The subscription is as it was when the token was presented.
    Token(Arc<Subscription>),
}

impl Caller {
    /// A caller whose credential an API has checked by itself, such as a JWT.
    pub fn preauthenticated(project: &str, owner: &str, rights: Rights) -> Self {
        let key = Key::new(String::new(), String::new(), project.into(), owner.into(), rights);
        Self::new(Credential::Preauthenticated(Arc::new(key)))
    }

    pub(crate) fn new(credential: Credential) -> Self {
        Self { project: None, credential }
    }

    /// The same caller in another project. It checks no rights.
    pub(crate) fn acting_in(&self, project: &str) -> Self {
        Self { project: Some(project.into()), credential: self.credential.clone() }
    }

    pub(crate) fn credential(&self) -> &Credential {
        &self.credential
    }

    pub fn project(&self) -> &str {
        match (&self.project, &self.credential) {
            (Some(project), _) => project,
            (None, Credential::Key(key) | Credential::Preauthenticated(key)) => &key.project,
            (None, Credential::Token(subscription)) => &subscription.project,
        }
    }

    /// None for a subscription's token.
    pub fn key(&self) -> Option<&Key> {
        match &self.credential {
            Credential::Key(key) | Credential::Preauthenticated(key) => Some(key),
            Credential::Token(_) => None,
        }
    }

    /// Counts one request against the key's rate limit. If the key has a limit, returns how many more
    /// requests could follow at once.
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
        key.ok_or_else(|| Code::Forbidden.because(format!("This requires a key with the role `{role}`.")))
    }

    /// As [`Self::require`], for a topic that must be among the key's.
    pub fn require_on(&self, role: Role, topic: &str) -> Result<&Key> {
        let key = self.require(role)?;
        if !key.rights.covers(topic) {
            return Err(Code::Forbidden.because("This topic is not among this key's `topics`."));
        }
        check_event_access(topic, role, key.rights.role)?;
        Ok(key)
    }

    pub(crate) fn sees(&self, subscription: &Subscription) -> bool {
        let key = match &self.credential {
            Credential::Token(own) => return own.id == subscription.id,
            Credential::Key(key) | Credential::Preauthenticated(key) => key,
        };
        let in_reach = *subscription.project == *self.project() && key.rights.covers(&subscription.topic);
        let own = subscription.owner == key.owner;
        key.root
            || match key.rights.role {
                Role::Publish => false,
                Role::Subscribe => in_reach && own,
                // An admin must not be able to bypass its own filter through another owner's subscription.
                Role::Admin => in_reach && (own || subscription.key_filter.is_within(&key.rights.filter)),
            }
    }
}
