//! Appends to the SQL log, as the writer runs them: many batches and topics in one transaction.
//!
//! Positions come from the log's row, which stays locked until the commit. So commit order is
//! position order, on any number of nodes.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Write;

use belfry_entity::{log_head, message};
use sea_orm::sea_query::{Expr, OnConflict};
use sea_orm::{
    ColumnTrait, ConnectionTrait, DatabaseTransaction, DbBackend, EntityTrait, IntoActiveModel, QueryFilter,
    QueryOrder, QuerySelect, Statement, Value,
};

use crate::log::{Append, Entry, Published, Staged, Tip};
use crate::model::{Code, Result, Timestamp, TopicId};
use crate::store::{BODIES_PER_STATEMENT, ROWS_PER_STATEMENT};

const COLUMNS: usize = 5;
/// Each row count needs its own prepared statement, so this keeps their number small.
pub(super) const ROWS_PER_INSERT: usize = 64;

/// Writes the group's new messages into the open transaction.
pub(crate) async fn stage(transaction: &DatabaseTransaction, appends: &[Append]) -> Result<Staged> {
    if appends.is_empty() {
        return Ok(Staged(Vec::new()));
    }
    let mut by_topic: BTreeMap<i64, Vec<&Append>> = BTreeMap::new();
    for append in appends.iter() {
        by_topic.entry(append.feed.topic.0).or_default().push(append);
    }
    // Locking in a fixed order keeps the writers of two nodes from deadlocking.
    let heads = log_head::Entity::find()
        .filter(log_head::Column::TopicId.is_in(by_topic.keys().copied()))
        .order_by_asc(log_head::Column::TopicId)
        .lock_exclusive()
        .all(transaction)
        .await?;
    let mut tips = HashMap::new();
    for head in heads.iter().filter(|head| !head.abandoned) {
        let appends = by_topic.remove(&head.topic_id).unwrap_or_default();
        tips.insert(head.topic_id, tip(transaction, head, &appends).await?);
    }

    let now = Timestamp::now();
    let place = |Append { feed, batch, .. }: &Append| match tips.get_mut(&feed.topic.0) {
        Some(tip) => tip.place(batch, now),
        None => Err(Code::TopicNotFound.because("The topic has just been deleted.")),
    };
    let staged = Staged(appends.iter().map(place).collect());
    let rows: Vec<_> = staged.new_entries(appends).map(row).collect();
    if !rows.is_empty() {
        insert(transaction, rows).await?;
        move_heads(transaction, heads, &tips).await?;
    }
    Ok(staged)
}

async fn tip(transaction: &DatabaseTransaction, head: &log_head::Model, appends: &[&Append]) -> Result<Tip> {
    let entries = appends.iter().flat_map(|append| &append.batch.entries);
    let ids: Vec<&str> = entries.filter_map(|entry| entry.content.publisher_id.as_deref()).collect();
    let mut tip = Tip {
        topic: TopicId(head.topic_id),
        // The two heads differ after a fail-over that lost the newest messages, whose positions stay taken.
        head: appends[0].feed.head().max(head.head as u64),
        last_published_at: Timestamp::from_micros(head.last_published_at),
        known: HashMap::new(),
    };
    let of_topic = || message::Entity::find().filter(message::Column::TopicId.eq(head.topic_id));
    for ids in ids.chunks(ROWS_PER_STATEMENT) {
        let stored = of_topic()
            .filter(message::Column::PublisherId.is_not_null())
            .filter(message::Column::PublisherId.is_in(ids.iter().copied()));
        let positions: Vec<i64> =
            stored.select_only().column(message::Column::Position).into_tuple().all(transaction).await?;
        for positions in positions.chunks(BODIES_PER_STATEMENT) {
            for row in of_topic()
                .filter(message::Column::Position.is_in(positions.iter().copied()))
                .all(transaction)
                .await?
            {
                let position = row.position;
                match appends[0].feed.decode(row.into()) {
                    Ok(message) => tip.remember(message)?,
                    Err(_) => release_publisher_id(transaction, head.topic_id, position).await?,
                }
            }
        }
    }
    Ok(tip)
}

/// Lets a publisher store a message again whose first copy is damaged.
async fn release_publisher_id(transaction: &DatabaseTransaction, topic: i64, position: i64) -> Result<()> {
    message::Entity::update_many()
        .col_expr(message::Column::PublisherId, Expr::value(None::<String>))
        .filter(message::Column::TopicId.eq(topic))
        .filter(message::Column::Position.eq(position))
        .exec(transaction)
        .await?;
    Ok(())
}

pub(super) fn row((topic, entry, at): (TopicId, &Entry, &Published)) -> [Value; COLUMNS] {
    [
        Value::from(topic.0),
        Value::from(at.position as i64),
        Value::from(at.published_at.micros()),
        Value::from(entry.content.publisher_id.clone()),
        Value::from(entry.body.clone()),
    ]
}

/// Plain SQL, because building this statement through the ORM would copy each body twice more.
pub(super) fn insert_text(backend: DbBackend, rows: usize) -> String {
    let mut sql = String::from(
        r#"INSERT INTO messages (topic_id, "position", published_at, publisher_id, body) VALUES "#,
    );
    for row in 0..rows {
        sql.push_str(if row == 0 { "(" } else { ",(" });
        if backend == DbBackend::Postgres {
            let n = row * COLUMNS;
            write!(sql, "${},${},${},${},${})", n + 1, n + 2, n + 3, n + 4, n + 5).ok();
        } else {
            sql.push_str("?,?,?,?,?)");
        }
    }
    sql
}

async fn insert(transaction: &DatabaseTransaction, rows: Vec<[Value; COLUMNS]>) -> Result<()> {
    let backend = transaction.get_database_backend();
    let mut rows = rows.into_iter();
    while rows.len() > 0 {
        let count = rows.len().min(ROWS_PER_INSERT);
        let sql = insert_text(backend, count);
        let values = rows.by_ref().take(count).flatten();
        transaction.execute_raw(Statement::from_sql_and_values(backend, sql, values)).await?;
    }
    Ok(())
}

async fn move_heads(
    transaction: &DatabaseTransaction,
    heads: Vec<log_head::Model>,
    tips: &HashMap<i64, Tip>,
) -> Result<()> {
    let moved = heads.into_iter().filter_map(|row| {
        let tip = tips.get(&row.topic_id)?;
        let (head, last_published_at) = (tip.head as i64, tip.last_published_at.micros());
        Some(log_head::Model { head, last_published_at, ..row }.into_active_model())
    });
    let replace = OnConflict::column(log_head::Column::TopicId)
        .update_columns([log_head::Column::Head, log_head::Column::LastPublishedAt])
        .to_owned();
    log_head::Entity::insert_many(moved).on_conflict(replace).exec_without_returning(transaction).await?;
    Ok(())
}
