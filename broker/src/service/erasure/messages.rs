//! Rewriting messages that Belfry itself has published: system events and direct SMS. Each keeps its position.

use std::time::Duration;

use belfry_entity::{event, held_message, message};
use sea_orm::sea_query::Expr;
use sea_orm::{ColumnTrait, EntityTrait, PaginatorTrait, QueryFilter, QueryOrder, QuerySelect};

use crate::catalog::{Change, Topic};
use crate::log::{Feed, PAGE_MESSAGES, Record};
use crate::model::{Content, LogKind, Result, Timestamp};
use crate::service::Broker;
use crate::store::{BODIES_PER_STATEMENT, ROWS_PER_STATEMENT};

const RELAY_WAIT: Duration = Duration::from_millis(50);
const RELAY_WAITS: usize = 100;

/// Gives the replacement of a message that needs one.
pub(super) type Rewrite<'a> = &'a (dyn Fn(&Content) -> Result<Option<Content>> + Sync);

/// The new bodies by position. A message that cannot be read is left as it is, since it reveals nothing.
fn rewritten(feed: &Feed, records: Vec<Record>, rewrite: Rewrite) -> Result<Vec<(i64, Vec<u8>)>> {
    let mut bodies = Vec::new();
    for message in records.into_iter().filter_map(|record| feed.decode(record).ok()) {
        if let Some(content) = rewrite(&message.content)? {
            bodies.push((message.position as i64, feed.encode(&content)?));
        }
    }
    Ok(bodies)
}

impl Broker {
    /// Rewrites the event queue, the log and the dead letters' copies, in the order in which a message moves
    /// through them, so that none is missed.
    pub(super) async fn rewrite_messages(
        &self,
        project: &str,
        topic: &str,
        rewrite: Rewrite<'_>,
    ) -> Result<()> {
        let Some(topic) = self.0.catalog.topic(project, topic) else { return Ok(()) };
        self.rewrite_unpublished(&topic, rewrite).await?;
        // A stream on JetStream cannot be changed.
        if topic.settings.log == LogKind::Sql {
            self.rewrite_log(&topic, rewrite).await?;
        }
        self.rewrite_held(&topic, rewrite).await
    }

    async fn rewrite_unpublished(&self, topic: &Topic, rewrite: Rewrite<'_>) -> Result<()> {
        use event::{Column, Entity};
        let (db, mut changed) = (&self.0.store.read, Vec::new());
        let mut after = i64::MIN;
        loop {
            let page = Entity::find().filter(Column::TopicId.eq(topic.id.0)).filter(Column::Id.gt(after));
            let rows = page.order_by_asc(Column::Id).limit(ROWS_PER_STATEMENT as u64).all(db).await?;
            let Some(last) = rows.last() else { break };
            after = last.id;
            for row in rows {
                let Ok(event) = Content::decode(row.body.into()) else { continue };
                let Some(event) = rewrite(&event)? else { continue };
                let transaction = self.0.store.begin().await?;
                let update = Entity::update_many().col_expr(Column::Body, Expr::value(event.encode()?));
                let this =
                    update.filter(Column::Id.eq(row.id)).filter(Column::PublisherId.eq(&row.publisher_id));
                this.exec(&*transaction).await?;
                transaction.commit().await?;
                changed.push(row.publisher_id);
            }
        }
        // The relay may have read one just before, and be about to publish it as it was.
        let waiting =
            Entity::find().filter(Column::PublisherId.is_in(changed.iter().take(ROWS_PER_STATEMENT)));
        for _ in 0..RELAY_WAITS {
            if changed.is_empty() || waiting.clone().count(db).await? == 0 {
                break;
            }
            tokio::time::sleep(RELAY_WAIT).await;
        }
        Ok(())
    }

    async fn rewrite_log(&self, topic: &Topic, rewrite: Rewrite<'_>) -> Result<()> {
        use message::{Column, Entity};
        let bounds = self.0.logs.sql.bounds(topic.id).await?;
        let mut from = bounds.first;
        while from < bounds.head {
            let records = self.0.logs.sql.read(topic.id, from, PAGE_MESSAGES).await?;
            let Some(last) = records.last() else { break };
            from = last.position + 1;
            let bodies = rewritten(&topic.feed, records, rewrite)?;
            if bodies.is_empty() {
                continue;
            }
            let mut transaction = self.begin_change().await?;
            for (position, body) in bodies {
                let update = Entity::update_many().col_expr(Column::Body, Expr::value(body));
                let this =
                    update.filter(Column::TopicId.eq(topic.id.0)).filter(Column::Position.eq(position));
                this.exec(transaction.db()).await?;
            }
            transaction.changed(Change::Messages(topic.id));
            transaction.commit().await?;
        }
        Ok(())
    }

    async fn rewrite_held(&self, topic: &Topic, rewrite: Rewrite<'_>) -> Result<()> {
        use held_message::{Column, Entity};
        let mut after = -1;
        loop {
            let page =
                Entity::find().filter(Column::TopicId.eq(topic.id.0)).filter(Column::Position.gt(after));
            let page = page.order_by_asc(Column::Position).limit(BODIES_PER_STATEMENT as u64);
            let rows = page.all(&self.0.store.read).await?;
            let Some(last) = rows.last() else { return Ok(()) };
            after = last.position;
            let records = rows.into_iter().map(|row| Record {
                position: row.position as u64,
                published_at: Timestamp::from_micros(row.published_at),
                publisher_id: row.publisher_id,
                body: row.body.into(),
            });
            for (position, body) in rewritten(&topic.feed, records.collect(), rewrite)? {
                let transaction = self.0.store.begin().await?;
                let update = Entity::update_many().col_expr(Column::Body, Expr::value(body));
                let this =
                    update.filter(Column::TopicId.eq(topic.id.0)).filter(Column::Position.eq(position));
                this.exec(&*transaction).await?;
                transaction.commit().await?;
            }
        }
    }
}
