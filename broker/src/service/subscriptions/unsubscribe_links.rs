//! Keeping an unsubscribe link working after its subscription is deleted or has another address.
//!
//! The row is found by a digest of the link, and encrypted with the link itself. So the address can be read
//! only by someone who holds an email that was sent to it.

use belfry_entity::subscription;
use belfry_entity::unsubscribe_link::{Column, Entity, Model};
use sea_orm::sea_query::OnConflict;
use sea_orm::{EntityTrait, IntoActiveModel};

use super::rows::{warn_unreadable, with_ids};
use crate::model::{
    DAY, EndpointKind, Recipient, Result, Sealer, Subscription, Timestamp, TopicId, Transport, digest,
    is_unsubscribe_link, link_subject,
};
use crate::service::Broker;
use crate::service::transaction::CatalogTransaction;
use crate::store::{ROWS_PER_STATEMENT, read_rows};

const PURPOSE: &str = "unsubscribe link";
const KEPT_DAYS: u32 = 2 * 365;

pub(super) fn is_sent_unsubscribe_links(transport: Transport) -> bool {
    transport.spec().endpoint == Some(EndpointKind::Email)
}

impl Broker {
    /// Whom an unsubscribe link was sent to, if it has been kept.
    pub(super) async fn past_recipient(&self, token: &str) -> Result<Option<Recipient>> {
        if !is_unsubscribe_link(token) {
            return Ok(None);
        }
        // In this order, since the purge stores the link as it deletes the row.
        if let Some(recipient) = self.recipient_in_deleted_topic(token).await? {
            return Ok(Some(recipient));
        }
        let row = Entity::find_by_id(digest(&[PURPOSE, token])).one(&self.0.store.read).await?;
        let Some(row) = row else { return Ok(None) };
        let recipient = Sealer::new(token.as_bytes()).open(PURPOSE.as_bytes(), &row.recipient)?;
        Ok(Some(serde_json::from_slice(&recipient)?))
    }

    async fn recipient_in_deleted_topic(&self, token: &str) -> Result<Option<Recipient>> {
        let (db, select) = (&self.0.store.read, with_ids(&[link_subject(token)?]));
        let row = read_rows::<_, String>(db, select, subscription::Column::Id).await?.pop();
        let Some((id, Ok(row))) = row else { return Ok(None) };
        let label = self.label_of(db, TopicId(row.topic_id)).await?;
        let Some(label) = label.filter(|label| label.is_deleted) else { return Ok(None) };
        let found =
            label.decode(row, &self.0.sealer).inspect_err(|error| warn_unreadable(id.as_deref(), error));
        let found = found.ok().filter(|it| is_sent_unsubscribe_links(it.transport) && it.is_left_by(token));
        Ok(found.and_then(|it| it.recipient()))
    }
}

impl CatalogTransaction<'_> {
    /// Stores the subscriptions' present links, before a change after which they would not recognise them.
    pub(super) async fn keep_unsubscribe_links(&self, subscriptions: &[Subscription]) -> Result<()> {
        let expires_at = (Timestamp::now() + KEPT_DAYS * DAY).micros();
        for some in subscriptions.chunks(ROWS_PER_STATEMENT) {
            let mut rows = Vec::new();
            for subscription in some.iter().filter(|it| is_sent_unsubscribe_links(it.transport)) {
                if let Some((token, recipient)) =
                    subscription.sent_unsubscribe_link().zip(subscription.recipient())
                {
                    let recipient = Sealer::new(token.as_bytes())
                        .seal(PURPOSE.as_bytes(), &serde_json::to_vec(&recipient)?)?;
                    rows.push(
                        Model { digest: digest(&[PURPOSE, token.as_str()]), recipient, expires_at }
                            .into_active_model(),
                    );
                }
            }
            if !rows.is_empty() {
                let replace = OnConflict::column(Column::Digest)
                    .update_columns([Column::Recipient, Column::ExpiresAt])
                    .to_owned();
                Entity::insert_many(rows).on_conflict(replace).exec_without_returning(self.db()).await?;
            }
        }
        Ok(())
    }
}
