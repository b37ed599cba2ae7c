//! Making, listing and deleting keys, and the root key.

use std::sync::Arc;

use belfry_entity::api_key::{Column, Entity};
use sea_orm::{ColumnTrait, EntityTrait, IntoActiveModel, QueryFilter, QuerySelect};

use crate::catalog::Change;
use crate::model::{
    Caller, Code, DEFAULT_PROJECT, Error, Filter, Key, NewKey, Result, Rights, Role, Timestamp, check_owner,
    random_token,
};
use crate::service::Broker;
use crate::service::transaction::CatalogTransaction;
use crate::store::{ListScope, ROWS_PER_STATEMENT, SubscriptionList, delete_key};

const ID_LENGTH: usize = 20;
const SECRET_LENGTH: usize = 40;

impl Broker {
    /// Makes a key in the caller's project, no wider than the caller's own.
    pub async fn create_key(&self, caller: &Caller, new: NewKey) -> Result<Arc<Key>> {
        let maker = &caller.require(Role::Admin)?.rights;
        let NewKey { mut rights, owner } = new;
        rights.check()?;
        rights.topics = rights.topics.or_else(|| maker.topics.clone());
        rights.rate_limit = rights.rate_limit.or(maker.rate_limit);
        if rights.filter.is_empty() {
            rights.filter = maker.filter.clone();
        }
        if !rights.is_within(maker) {
            return Err(Code::Forbidden
                .because("A key cannot make one with wider topics, filter or rate limit than its own."));
        }
        let id = random_token(ID_LENGTH);
        let owner = owner.unwrap_or_else(|| id.clone());
        check_owner(&owner)?;
        // A key may consume all that its owner has, which must not bypass its maker's filter.
        if !maker.filter.is_empty() {
            self.synchronize().await?;
            let is_wider = |key: &Arc<Key>| {
                key.project == caller.project()
                    && key.owner == owner
                    && !key.rights.filter.is_within(&maker.filter)
            };
            if self.0.catalog.keys().iter().any(is_wider)
                || self.owns_wider_subscription(caller.project(), &owner, &maker.filter).await?
            {
                return Err(Code::Forbidden
                    .because("That owner has a key or a subscription with a wider filter than this key's."));
            }
        }
        let key = Key::new(id, random_token(SECRET_LENGTH), caller.project().into(), owner, rights);
        let mut transaction = self.begin_change().await?;
        transaction.insert_key(&key).await?;
        transaction.commit().await?;
        Ok(Arc::new(key))
    }

    async fn owns_wider_subscription(&self, project: &str, owner: &str, filter: &Filter) -> Result<bool> {
        let mut list = SubscriptionList::all(ListScope::of_owner(project, owner));
        while let Some(ids) = list.next(&self.0.store.read, ROWS_PER_STATEMENT).await? {
            let theirs = self.read_subscriptions(&ids).await?;
            if theirs.iter().any(|it| *it.project == *project && !it.key_filter.is_within(filter)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The keys that the caller could have made, oldest first. The root key sees every project's.
    pub async fn keys(&self, caller: &Caller) -> Result<Vec<Arc<Key>>> {
        self.key_page(caller, None, None, usize::MAX).await
    }

    /// The first `most` of [`Self::keys`] that are in `project`, and sort after a time of creation and an id.
    pub async fn key_page(
        &self,
        caller: &Caller,
        project: Option<&str>,
        after: Option<(Timestamp, &str)>,
        most: usize,
    ) -> Result<Vec<Arc<Key>>> {
        let own = caller.require(Role::Admin)?;
        self.synchronize().await?;
        let project = project.or((!own.root).then_some(&*own.project));
        Ok(self.0.catalog.key_page(project, after, most, |key| could_have_made(own, key)))
    }

    /// Suspends the owner's subscriptions whose messages no other key of the owner may receive. What
    /// an admin key has made outlasts that key.
    pub async fn delete_key(&self, caller: &Caller, id: &str) -> Result<()> {
        let own = caller.require(Role::Admin)?;
        self.synchronize().await?;
        let live = self.0.catalog.key(id);
        // Another node may be able to read it, so it must not be reported as deleted.
        self.0.catalog.require_readable_key(id)?;
        // Nor must a key whose deletion was cut short: repeating the request finishes that.
        let key = match &live {
            Some(key) => Some(key.clone()),
            None => self.key_being_revoked(id).await?.map(Arc::new),
        };
        let key = key.filter(|key| could_have_made(own, key));
        let key = key.ok_or_else(|| Code::KeyNotFound.because("There is no such key."))?;
        if key.root {
            return Err(Code::WrongState
                .because("The root key cannot be deleted. Replace it with `belfry root-key replace`."));
        }
        let broker = self.clone();
        let work = async move {
            if live.is_some() {
                let mut transaction = broker.begin_change().await?;
                transaction.lock_owner(&key.project, &key.owner).await?;
                delete_key(&transaction.inner, &broker.0.sealer, &key.id).await?;
                transaction.changed(Change::Key(key.id.clone()));
                transaction.begin_revocation(&key).await?;
                transaction.commit().await?;
            }
            broker.finish_revocation(&key.id).await
        };
        self.detached(work).await
    }

    pub fn root_key(&self) -> Option<Arc<Key>> {
        self.0.catalog.keys().into_iter().find(|key| key.root)
    }

    /// Makes a new root key in place of the present one, with the same owner, and gives its token.
    pub async fn replace_root_key(&self) -> Result<String> {
        let token = format!("{}.{}", random_token(ID_LENGTH), random_token(SECRET_LENGTH));
        self.ensure_root_key(Some(&token)).await.map(|_| token)
    }

    /// Makes `token` the root key, in place of any other. Without one, makes a root key if there is
    /// none, and returns it: this is the one time that it should be shown.
    pub async fn ensure_root_key(&self, token: Option<&str>) -> Result<Option<Arc<Key>>> {
        let wanted = token.map(parse_root_token).transpose()?;
        self.create_project(DEFAULT_PROJECT).await?;
        let mut transaction = self.begin_change().await?;
        transaction.lock("root key").await?;
        let current = Entity::find().filter(Column::Root.eq(true)).one(transaction.db()).await?;
        if let Some(current) = &current {
            transaction.changed(Change::Key(current.id.clone()));
            // One that cannot be read stays too, unless another is given.
            let stored = Key::from_row(current.clone(), &self.0.sealer);
            if token.is_none_or(|token| stored.is_ok_and(|stored| stored.token() == token)) {
                return transaction.commit().await.map(|()| None);
            }
            delete_key(&transaction.inner, &self.0.sealer, &current.id).await?;
        }
        let (id, secret) = wanted.unwrap_or_else(|| (random_token(ID_LENGTH), random_token(SECRET_LENGTH)));
        if Entity::find_by_id(&id).one(transaction.db()).await?.is_some() {
            return Err(Error::invalid("The admin key's id is that of another key. Choose a new id."));
        }
        let owner = current.map_or_else(|| id.clone(), |current| current.owner);
        let rights = Rights { name: Some("root".into()), ..Rights::of(Role::Admin) };
        let mut key = Key::new(id, secret, DEFAULT_PROJECT.into(), owner, rights);
        key.root = true;
        transaction.insert_key(&key).await?;
        transaction.commit().await?;
        Ok(token.is_none().then(|| Arc::new(key)))
    }
}

fn could_have_made(own: &Key, key: &Key) -> bool {
    own.root || (!key.root && key.project == own.project && key.rights.is_within(&own.rights))
}

fn parse_root_token(token: &str) -> Result<(String, String)> {
    let plain = |part: &str| !part.is_empty() && part.bytes().all(|b| b.is_ascii_alphanumeric());
    match token.split_once('.') {
        Some((id, secret)) if plain(id) && plain(secret) => Ok((id.into(), secret.into())),
        _ => Err(Error::invalid("The admin key must be `<id>.<secret>`, both letters and digits.")),
    }
}

impl CatalogTransaction<'_> {
    /// Blocks the deletion of a stored key, which would miss what this transaction has not committed yet.
    pub(crate) async fn hold_key(&self, key: &Key) -> Result<()> {
        if key.is_preauthenticated()
            || key.rights.role == Role::Admin
            || Entity::find_by_id(&key.id).lock_shared().one(self.db()).await?.is_some()
        {
            return Ok(());
        }
        Err(Code::Unauthenticated.because("The key has been deleted."))
    }

    async fn insert_key(&mut self, key: &Key) -> Result<()> {
        super::hold_project(&self.inner, &key.project).await?;
        let row = key.to_row(&self.broker.0.sealer)?.into_active_model();
        Entity::insert(row).exec_without_returning(self.db()).await?;
        self.changed(Change::Key(key.id.clone()));
        Ok(())
    }
}
