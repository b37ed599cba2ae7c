//! A subscription to and from its row.

use std::collections::BTreeMap;
use std::sync::Arc;

use belfry_entity::subscription::Model;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Topic;
use crate::model::{
    Endpoint, Error, Filter, Metadata, PushKeys, Result, Sealer, Secrets, Settings, Subscription,
    SubscriptionId, Timestamp, TopicId, rewrite_json,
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
        Self::from_row_in(row, &topic.project, &topic.name, topic.settings.sensitive, sealer)
    }

    /// For a row whose topic need not be loaded.
    pub(crate) fn from_row_in(
        row: Model,
        project: &Arc<str>,
        topic: &Arc<str>,
        sensitive: bool,
        sealer: &Sealer,
    ) -> Result<Self> {
        let stored: StoredSettings = serde_json::from_str(&row.settings)?;
        // The parser's own error may quote a value, and would be logged.
        let secrets: StoredSecrets = serde_json::from_slice(&sealer.open(row.id.as_bytes(), &row.secrets)?)
            .map_err(|_| Error::damaged("secret"))?;
        Ok(Self {
            id: SubscriptionId::from_stored(&row.id)?,
            topic_id: TopicId(row.topic_id),
            project: project.clone(),
            topic: topic.clone(),
            owner: row.owner,
            name: row.name,
            transport: row.transport.parse().map_err(|_| Error::damaged("transport"))?,
            format: row.format,
            endpoint: row.endpoint.map(Endpoint),
            settings: Settings {
                headers: secrets.headers,
                secret_metadata: secrets.metadata,
                push_keys: secrets.push_keys,
                // A clone has none of the spare capacity that parsing leaves in lists.
                filter: stored.own.filter.clone(),
                ..stored.own
            },
            key_filter: stored.key_filter.shared(),
            secrets: secrets.keys,
            sensitive,
            created_at: Timestamp::from_micros(row.created_at),
            updated_at: Timestamp::from_micros(row.updated_at),
            identity: row.identity.map(Into::into),
            carries_jwe: stored.carries_jwe,
            lifecycle: serde_json::from_str(&row.life)?,
        })
    }

    /// Brings the lifecycle and the times up to date in a row that has not been stored yet.
    pub(crate) fn refresh_new_row(&self, row: &mut Model) -> Result<()> {
        row.life = json(None, &self.lifecycle)?;
        (row.created_at, row.updated_at) = (self.created_at.micros(), self.updated_at.micros());
        Ok(())
    }

    /// Keeps whatever a newer release has stored in the row that this `replaces`.
    pub(crate) fn to_row(&self, sealer: &Sealer, replaces: Option<&Model>) -> Result<Model> {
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
        let old_secrets = replaces.map(|row| sealer.open(id.as_bytes(), &row.secrets)).transpose()?;
        let old_secrets =
            old_secrets.map(String::from_utf8).transpose().map_err(|_| Error::damaged("secret"))?;
        Ok(Model {
            topic_id: self.topic_id.0,
            identity: self.identity.as_deref().map(Into::into),
            owner: self.owner.clone(),
            name: self.name.clone(),
            transport: self.transport.to_string(),
            format: self.format.clone(),
            endpoint: self.endpoint.as_ref().map(|endpoint| endpoint.0.clone()),
            life: json(replaces.map(|row| &*row.life), &self.lifecycle)?,
            settings: json(replaces.map(|row| &*row.settings), &settings)?,
            secrets: sealer.seal(id.as_bytes(), json(old_secrets.as_deref(), &secrets)?.as_bytes())?,
            created_at: self.created_at.micros(),
            updated_at: self.updated_at.micros(),
            id,
        })
    }
}

fn json<T: Serialize + DeserializeOwned>(stored: Option<&str>, value: &T) -> Result<String> {
    match stored {
        Some(stored) => rewrite_json(stored, value),
        None => Ok(serde_json::to_string(value)?),
    }
}
