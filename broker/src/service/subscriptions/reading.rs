//! The message behind a reading link.

use std::sync::Arc;
use std::time::Duration;

use sea_orm::{ConnectionTrait, Statement};

use crate::model::{Code, Link, Message, Result, Subscription, Timestamp, link_not_found};
use crate::service::Broker;
use crate::store::read_held_message;

/// When the database was upgraded from the schema of release 0.1.0, in Unix seconds.
const UPGRADED_AT: &str = "SELECT min(applied_at) FROM seaql_migrations \
                           WHERE version NOT IN ('m0001_core', 'm0002_templates')";

impl Broker {
    /// The message behind a reading link. It must be encrypted for the subscription before it is
    /// shown.
    pub async fn read_by_link(&self, token: &str) -> Result<(Arc<Subscription>, Arc<Message>)> {
        let (subscription, Link::Read { position }) = self.open_link(token).await? else {
            return Err(link_not_found());
        };
        let feed = self.cursor(subscription.id).await?.ok_or_else(link_not_found)?.feed.clone();
        self.see_latest(&feed).await?;
        let cutoff = feed.cutoff_for(&subscription, Timestamp::now());
        let message = match feed.get(position).await?.filter(|message| message.published_at >= cutoff) {
            Some(message) => Some(message),
            None => read_held_message(&self.0.store, &feed, position).await?,
        };
        match message {
            Some(message) if self.link_opens(token, &subscription, &message).await? => {
                Ok((subscription, message))
            }
            _ => Err(Code::LinkExpired.because("This notification is no longer kept.")),
        }
    }

    /// After a restore, another message can have the link's position.
    async fn link_opens(&self, token: &str, subscription: &Subscription, message: &Message) -> Result<bool> {
        if let Some(same) = subscription.link_names(token, message) {
            return Ok(same);
        }
        // A link of release 0.1.0 has only the position. It opens a message that matches the filter, or one
        // from before the upgrade, when the filter may have been different.
        if subscription.selector().matches(&message.content) {
            return Ok(true);
        }
        let db = &self.0.store.read;
        let row = db.query_one_raw(Statement::from_string(db.get_database_backend(), UPGRADED_AT)).await?;
        let seconds = row.map(|row| row.try_get_by_index::<Option<i64>>(0)).transpose()?.flatten();
        Ok(message.published_at < Timestamp::EPOCH + Duration::from_secs(seconds.unwrap_or(0).unsigned_abs()))
    }
}
