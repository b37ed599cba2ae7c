//! Subscriptions to and from their rows.

use std::collections::BTreeMap;

use belfry_entity::subscription::{Column, Entity, Model};
use belfry_entity::{notice, progress};
use sea_orm::{
    ActiveModelTrait, ColumnTrait, EntityTrait, IntoActiveModel, QueryFilter, QueryOrder, QuerySelect,
};
use serde::{Deserialize, Serialize};

use crate::catalog::Change;
use crate::cursor::Progress;
use crate::edit::Edit;
use crate::seal::Sealer;
use crate::{
    Error, Filter, Metadata, PushKeys, Result, Secrets, Settings, Subscription, SubscriptionId, Timestamp,
    Topic, TopicId,
};

#[derive(Serialize, Deserialize)]
struct StoredSettings {
    own: Settings,
    key_filter: Filter,
    carries_jwe: bool,
}

#[derive(Serialize, Deserialize)]
struct StoredSecrets {
    keys: Secrets,
    headers: BTreeMap<String, String>,
    metadata: Metadata,
    push_keys: Option<Box<PushKeys>>,
}

impl Subscription {
    pub(crate) fn from_row(row: Model, topic: &Topic, sealer: &Sealer) -> Result<Self> {
        let stored: StoredSettings = serde_json::from_str(&row.settings)?;
        let secrets: StoredSecrets = serde_json::from_slice(&sealer.open(row.id.as_bytes(), &row.secrets)?)?;
        Ok(Self {
            id: SubscriptionId::from_stored(&row.id)?,
            topic_id: topic.id,
            project: topic.project.clone(),
            topic: topic.name.clone(),
            owner: row.owner,
            name: row.name,
            transport: row.transport.parse().map_err(|_| Error::damaged("transport"))?,
            format: row.format,
            endpoint: row.endpoint.map(super::endpoint::Endpoint),
            settings: Settings {
                headers: secrets.headers,
                secret_metadata: secrets.metadata,
                push_keys: secrets.push_keys,
                // A clone has none of the spare room that parsing leaves in lists.
                filter: stored.own.filter.clone(),
                ..stored.own
            },
            key_filter: stored.key_filter.shared(),
            secrets: secrets.keys,
            sensitive: topic.settings.sensitive,
            created_at: Timestamp::from_micros(row.created_at),
            updated_at: Timestamp::from_micros(row.updated_at),
            identity: row.identity.map(Into::into),
            carries_jwe: stored.carries_jwe,
            life: serde_json::from_str(&row.life)?,
        })
    }

    fn to_row(&self, sealer: &Sealer) -> Result<Model> {
        let own = self.settings.clone();
        let (headers, metadata) = (own.headers.clone(), own.secret_metadata.clone());
        let secrets =
            StoredSecrets { keys: self.secrets.clone(), headers, metadata, push_keys: own.push_keys.clone() };
        let settings = StoredSettings {
            own,
            key_filter: Filter::clone(&self.key_filter),
            carries_jwe: self.carries_jwe,
        };
        let id = self.id.hex();
        Ok(Model {
            topic_id: self.topic_id.0,
            identity: self.identity.as_deref().map(Into::into),
            owner: self.owner.clone(),
            name: self.name.clone(),
            transport: self.transport.to_string(),
            format: self.format.clone(),
            endpoint: self.endpoint.as_ref().map(|endpoint| endpoint.0.clone()),
            life: serde_json::to_string(&self.life)?,
            settings: serde_json::to_string(&settings)?,
            secrets: sealer.seal(id.as_bytes(), &serde_json::to_vec(&secrets)?)?,
            created_at: self.created_at.micros(),
            updated_at: self.updated_at.micros(),
            id,
        })
    }
}

impl Edit<'_> {
    /// Reads a subscription, and locks it until the transaction ends.
    pub async fn find(&self, id: SubscriptionId) -> Result<Option<Subscription>> {
        self.find_where(Column::Id.eq(id.hex())).await
    }

    /// As the database has them, which memory may not yet. In the order in which to lock them.
    pub async fn ids_where(&self, condition: sea_orm::sea_query::Expr) -> Result<Vec<SubscriptionId>> {
        let ids = Entity::find().select_only().column(Column::Id).filter(condition).order_by_asc(Column::Id);
        ids.into_tuple::<String>()
            .all(self.db())
            .await?
            .iter()
            .map(|id| SubscriptionId::from_stored(id))
            .collect()
    }

    pub async fn get(&self, id: SubscriptionId) -> Result<Subscription> {
        self.find(id).await?.ok_or_else(Subscription::not_found)
    }

    pub(super) async fn find_by_identity(&self, identity: &str) -> Result<Option<Subscription>> {
        self.lock(identity).await?;
        self.find_where(Column::Identity.eq(identity)).await
    }

    async fn find_where(&self, condition: sea_orm::sea_query::Expr) -> Result<Option<Subscription>> {
        let Some(row) = Entity::find().filter(condition).lock_exclusive().one(self.db()).await? else {
            return Ok(None);
        };
        let topic = self.topic(TopicId(row.topic_id)).await?;
        Subscription::from_row(row, &topic, &self.broker.0.sealer).map(Some)
    }

    pub(super) async fn topic(&self, id: TopicId) -> Result<std::sync::Arc<Topic>> {
        self.broker.look_up(|catalog| catalog.topic_by_id(id)).await?.ok_or_else(Topic::not_found)
    }

    pub(super) async fn insert(&mut self, subscription: &mut Subscription) -> Result<()> {
        let position = match self.place(subscription).await? {
            Some(position) => position,
            None => self.topic(subscription.topic_id).await?.feed.head(),
        };
        let row = subscription.to_row(&self.broker.0.sealer)?.into_active_model();
        Entity::insert(row).exec_without_returning(self.db()).await?;
        let progress = Progress::at(position).to_row(subscription.id, 0)?.into_active_model();
        progress::Entity::insert(progress).exec_without_returning(self.db()).await?;
        self.changed(Change::Subscription(subscription.id));
        self.announce(subscription).await
    }

    /// Writes a changed subscription. If it has just become active, its cursor moves in the same
    /// transaction.
    pub async fn save(&mut self, subscription: &mut Subscription) -> Result<()> {
        let id = subscription.id;
        if let Some(position) = self.place(subscription).await? {
            let row = progress::Entity::find_by_id(id.hex()).lock_exclusive().one(self.db()).await?;
            let row = row.ok_or_else(Subscription::not_found)?;
            let mut progress = Progress::from_row(&row)?;
            progress.seek(position);
            progress::Entity::update_many()
                .set(progress.to_row(id, row.version + 1)?.into_active_model().reset_all())
                .filter(progress::Column::SubscriptionId.eq(id.hex()))
                .exec(self.db())
                .await?;
        }
        subscription.updated_at = Timestamp::now();
        let row = subscription.to_row(&self.broker.0.sealer)?.into_active_model().reset_all();
        Entity::update_many().set(row).filter(Column::Id.eq(id.hex())).exec(self.db()).await?;
        self.changed(Change::Subscription(id));
        self.announce(subscription).await
    }

    /// Its history is left to age out, since removing it could take long.
    pub async fn delete(&mut self, id: SubscriptionId) -> Result<()> {
        Entity::delete_by_id(id.hex()).exec(self.db()).await?;
        progress::Entity::delete_by_id(id.hex()).exec(self.db()).await?;
        notice::Entity::delete_many()
            .filter(notice::Column::SubscriptionId.eq(id.hex()))
            .exec(self.db())
            .await?;
        self.changed(Change::Subscription(id));
        Ok(())
    }
}
