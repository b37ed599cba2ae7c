//! Commits a small group of appends to SQLite in one call.
//!
//! Each call to the driver crosses threads twice, and the five of an ordinary commit take as long as its
//! fsync. So this assumes what the ordinary way looks up: that each log ends where its feed says, and that no
//! publisher id is a repeat. If either is wrong, a constraint fails and nothing is written.

use std::collections::{BTreeMap, HashMap};

use sea_orm::{ConnectionTrait, DatabaseConnection, DbBackend, Statement, Value};

use super::append::{ROWS_PER_INSERT, insert_text, row};
use crate::log::{Append, Staged, Tip};
use crate::model::{Error, Result, Timestamp};

/// Takes a list of `[topic, old head, now, new head, last publish time]`. Where the log is not as
/// assumed, `first` is NULL, which the table refuses.
const MOVE_HEADS: &str = r#"
    INSERT INTO log_heads (topic_id, "first", head, last_published_at, abandoned)
    SELECT value->>0, (
        SELECT "first" FROM log_heads
        WHERE topic_id = value->>0 AND head = value->>1 AND last_published_at < value->>2 AND NOT abandoned
    ), value->>3, value->>4, FALSE
    FROM json_each(?) WHERE TRUE
    ON CONFLICT (topic_id) DO UPDATE SET head = excluded.head, last_published_at = excluded.last_published_at"#;

/// None if the group must be committed the ordinary way. That is also needed after an error, which may leave
/// a transaction open on the connection.
pub(crate) async fn commit_in_one_call(
    connection: &DatabaseConnection,
    appends: &[Append],
) -> Result<Option<Staged>> {
    let messages: usize = appends.iter().map(|append| append.batch.entries.len()).sum();
    if !(1..=ROWS_PER_INSERT).contains(&messages) {
        return Ok(None);
    }
    let (now, mut tips) = (Timestamp::now(), BTreeMap::new());
    let place = |Append { feed, batch, .. }: &Append| {
        let (_, tip) = tips.entry(feed.topic).or_insert_with(|| {
            let (topic, head) = (feed.topic, feed.head());
            (head, Tip { topic, head, last_published_at: Timestamp::EPOCH, known: HashMap::new() })
        });
        tip.place(batch, now)
    };
    let staged = Staged(appends.iter().map(place).collect());
    // A refusal may be based on a wrong assumption, and no constraint would show it.
    if staged.0.iter().any(Result::is_err) {
        return Ok(None);
    }
    let moved = |(old_head, tip): &(u64, Tip)| (tip.topic, *old_head, now, tip.head, tip.last_published_at);
    let heads = serde_json::to_string(&tips.values().map(moved).collect::<Vec<_>>())?;
    let rows: Vec<_> = staged.new_entries(appends).map(row).collect();
    let insert = insert_text(DbBackend::Sqlite, rows.len());
    // The driver stops at the first error, so the last statement's row proves the commit.
    let sql = format!("BEGIN IMMEDIATE; {MOVE_HEADS}; {insert}; COMMIT; SELECT 1");
    let values = [Value::from(heads)].into_iter().chain(rows.into_iter().flatten());
    let proof =
        connection.query_one_raw(Statement::from_sql_and_values(DbBackend::Sqlite, sql, values)).await?;
    proof.map(|_| Some(staged)).ok_or_else(Error::database_timeout)
}
