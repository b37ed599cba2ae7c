//! The log in the SQL database.

mod append;
mod sqlite_shortcut;

use std::sync::Arc;

use async_trait::async_trait;
use belfry_entity::{log_head, message};
use sea_orm::sea_query::{Expr, ExprTrait, Func};
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter, QueryOrder, QuerySelect, QueryTrait};
use tokio::sync::oneshot;

pub(crate) use append::stage;
pub(crate) use sqlite_shortcut::commit_in_one_call;

use super::writer::Job;
use super::{Store, raise_head};
use crate::log::{Append, Batch, Bounds, Extent, Feed, Log, PAGE_BYTES, Published, Record, TRIM_BATCH};
use crate::model::{Error, Result, Timestamp, TopicId};

pub(crate) struct SqlLog(pub Store);

impl From<message::Model> for Record {
    fn from(row: message::Model) -> Self {
        Self {
            position: row.position as u64,
            published_at: Timestamp::from_micros(row.published_at),
            publisher_id: row.publisher_id,
            body: row.body.into(),
        }
    }
}

impl From<log_head::Model> for Bounds {
    fn from(row: log_head::Model) -> Self {
        Self { first: row.first as u64, head: row.head as u64 }
    }
}

impl SqlLog {
    /// One statement, so that all of it is true of one moment. None if the log has been removed.
    async fn find_extent(&self, topic: TopicId, from: u64) -> Result<Option<Extent>> {
        let next = message::Entity::find()
            .select_only()
            .expr(Func::min(Expr::col(message::Column::Position)))
            .filter(message::Column::TopicId.eq(topic.0))
            .filter(message::Column::Position.gte(from as i64));
        let row = log_head::Entity::find_by_id(topic.0)
            .select_only()
            .columns([log_head::Column::First, log_head::Column::Head])
            .expr(Expr::from(next.into_query()));
        let row: Option<(i64, i64, Option<i64>)> = row.into_tuple().one(&self.0.read).await?;
        Ok(row.map(|(first, head, next)| Extent {
            bounds: Bounds { first: first as u64, head: head as u64 },
            next: next.map(|next| next as u64),
        }))
    }
}

#[async_trait]
impl Log for SqlLog {
    /// Does nothing: the log's row is written with the topic's.
    async fn create(&self, _topic: TopicId, _first: u64) -> Result<()> {
        Ok(())
    }

    /// It looks for the rows that exist, since the bounds may be those of a log on JetStream.
    async fn destroy(&self, topic: TopicId) -> Result<()> {
        let mut from = self.bounds(topic).await?.first;
        while let Some(next) = self.find_extent(topic, from).await?.and_then(|extent| extent.next) {
            from = next + TRIM_BATCH;
            self.trim(topic, from).await?;
        }
        Ok(())
    }

    async fn append(&self, feed: &Arc<Feed>, batch: Batch) -> Result<Vec<Published>> {
        let (reply, outcome) = oneshot::channel();
        self.0.submit(Job::Append(Append { feed: feed.clone(), batch, reply })).await?;
        outcome.await.map_err(|_| Error::database_timeout())?
    }

    async fn read(&self, topic: TopicId, from: u64, mut most: usize) -> Result<Vec<Record>> {
        let onward = || {
            message::Entity::find()
                .filter(message::Column::TopicId.eq(topic.0))
                .filter(message::Column::Position.gte(from as i64))
                .order_by_asc(message::Column::Position)
        };
        if most > 1 {
            // Both databases know a blob's length without reading it.
            let length = Func::cust("length").arg(Expr::col(message::Column::Body));
            let lengths = onward().select_only().expr(length).limit(most as u64);
            let lengths: Vec<i32> = lengths.into_tuple().all(&self.0.read).await?;
            let totals = lengths.iter().scan(0, |total, length| {
                *total += *length as usize;
                Some(*total)
            });
            most = totals.take_while(|total| *total <= PAGE_BYTES).count().max(1);
        }
        let rows = onward().limit(most as u64).all(&self.0.read).await?;
        Ok(rows.into_iter().map(Record::from).collect())
    }

    async fn bounds(&self, topic: TopicId) -> Result<Bounds> {
        let row = log_head::Entity::find_by_id(topic.0).one(&self.0.read).await?;
        Ok(row.map(Bounds::from).unwrap_or_default())
    }

    async fn extent(&self, topic: TopicId, from: u64) -> Result<Extent> {
        let extent = self.find_extent(topic, from).await?;
        extent.ok_or_else(|| Error::unavailable("The database does not have this topic's log. Try again."))
    }

    async fn skip_to(&self, topic: TopicId, head: u64) -> Result<()> {
        let transaction = self.0.begin().await?;
        raise_head(&transaction, topic, head).await?;
        transaction.commit().await
    }

    fn is_remote(&self) -> bool {
        false
    }

    async fn trim(&self, topic: TopicId, position: u64) -> Result<()> {
        // Without a lower bound, PostgreSQL would walk the dead rows of every earlier trim.
        let first = log_head::Entity::find_by_id(topic.0).select_only().column(log_head::Column::First);
        let transaction = self.0.begin().await?;
        message::Entity::delete_many()
            .filter(message::Column::TopicId.eq(topic.0))
            .filter(Expr::col(message::Column::Position).gte(first.into_query()))
            .filter(message::Column::Position.lt(position as i64))
            .exec(&*transaction)
            .await?;
        // Last, because publishers wait for this row's lock.
        log_head::Entity::update_many()
            .col_expr(log_head::Column::First, Expr::value(position as i64))
            .filter(log_head::Column::TopicId.eq(topic.0))
            .filter(log_head::Column::First.lt(position as i64))
            .exec(&*transaction)
            .await?;
        transaction.commit().await
    }
}
