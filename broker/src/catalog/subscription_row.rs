//! A subscription to and from its row.

use std::collections::BTreeMap;
use std::sync::Arc;

use belfry_entity::subscription::Model;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Topic;
use crate::model::{
    Endpoint, Error, Filter, Lifecycle, Metadata, PushKeys, Result, Sealer, Secrets, Selector, Settings,
    Subscription, SubscriptionId, Timestamp, TopicId, rewrite_json,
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

/// A row's settings, and what is made from them.
pub(super) struct ParsedSettings {
    pub own: Settings,
    pub selector: Arc<Selector>,
    key_filter: Arc<Filter>,
    carries_jwe: bool,
}

/// The last text that was parsed, and its value.
struct Latest<T>(Option<(String, T)>);

impl<T> Latest<T> {
    fn parse(&mut self, text: &str, parse: impl FnOnce(&str) -> serde_json::Result<T>) -> Result<&T> {
        let latest = match self.0.take().filter(|(known, _)| known == text) {
            Some(same) => same,
            None => (text.to_owned(), parse(text)?),
        };
        Ok(&self.0.insert(latest).1)
    }
}

/// Parses many rows. In a large list most have the same lifecycle and settings as the one before.
pub(super) struct RowParser {
    life: Latest<Lifecycle>,
    settings: Latest<ParsedSettings>,
}

impl RowParser {
    pub fn new() -> Self {
        Self { life: Latest(None), settings: Latest(None) }
    }

    pub fn columns(&mut self, life: &str, settings: &str) -> Result<(&Lifecycle, &ParsedSettings)> {
        let settings = self.settings.parse(settings, |text| {
            let StoredSettings { own, key_filter, carries_jwe } = serde_json::from_str(text)?;
            let selector = Selector::of(&[&own.filter, &key_filter]).shared();
            Ok(ParsedSettings { own, selector, key_filter: key_filter.shared(), carries_jwe })
        })?;
        Ok((self.life.parse(life, |text| serde_json::from_str(text))?, settings))
    }

    pub fn subscription(&mut self, row: Model, topic: &Topic, sealer: &Sealer) -> Result<Subscription> {
        self.subscription_in(row, &topic.project, &topic.name, topic.settings.sensitive, sealer)
    }

    fn subscription_in(
        &mut self,
        row: Model,
        project: &Arc<str>,
        topic: &Arc<str>,
        sensitive: bool,
        sealer: &Sealer,
    ) -> Result<Subscription> {
        let (lifecycle, stored) = self.columns(&row.life, &row.settings)?;
        // The parser's own error may quote a value, and would be logged.
        let secrets: StoredSecrets = serde_json::from_slice(&sealer.open(row.id.as_bytes(), &row.secrets)?)
            .map_err(|_| Error::damaged("secret"))?;
        Ok(Subscription {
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
                ..stored.own.clone()
            },
            key_filter: stored.key_filter.clone(),
            secrets: secrets.keys,
            sensitive,
            created_at: Timestamp::from_micros(row.created_at),
            updated_at: Timestamp::from_micros(row.updated_at),
            identity: row.identity.map(Into::into),
            carries_jwe: stored.carries_jwe,
            lifecycle: lifecycle.clone(),
        })
    }
}

impl Subscription {
    pub(crate) fn from_row(row: Model, topic: &Topic, sealer: &Sealer) -> Result<Self> {
        RowParser::new().subscription(row, topic, sealer)
    }

    /// For a row whose topic need not be loaded.
    pub(crate) fn from_row_in(
        row: Model,
        project: &Arc<str>,
        topic: &Arc<str>,
        sensitive: bool,
        sealer: &Sealer,
    ) -> Result<Self> {
        RowParser::new().subscription_in(row, project, topic, sensitive, sealer)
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
