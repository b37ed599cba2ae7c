//! Commits a small group of appends to SQLite in one call.
//!
//! Each call to the driver crosses threads twice, and the five of an ordinary commit take as long as its
//! fsync. So this assumes what the ordinary way looks up: that each log ends where its feed says, and that no
//! publisher id is a repeat. If either is wrong, a constraint fails and nothing is written.

use std::collections::{BTreeMap, HashMap};

use sea_orm::{ConnectionTrait, DatabaseConnection, DbBackend, Statement, Value};

use super::LateHeads;
use super::append::{ROWS_PER_INSERT, insert_text, row};
use crate::log::{Append, Staged, Tip};
use crate::model::{Error, Result, Timestamp};

/// A group with more topics than this leaves their heads for later.
const HEADS_AT_ONCE: usize = 4;

/// Takes a list of `[topic, old head, now, new head, last publish time]`, and whether to move the heads or
/// only check them. Where the log is not as assumed, `first` is NULL, which the table refuses. A stored head
/// may be late, so it is the key of `messages` that refuses a position which is taken.
const MOVE_HEADS: &str = r#"
    INSERT INTO log_heads (topic_id, "first", head, last_published_at, abandoned)
    SELECT value->>0, "first", value->>3, value->>4, FALSE
    FROM json_each(?) LEFT JOIN log_heads
        ON topic_id = value->>0 AND head <= value->>1 AND last_published_at < value->>2 AND NOT abandoned
    WHERE ? OR "first" IS NULL
    ON CONFLICT (topic_id) DO UPDATE SET head = excluded.head, last_published_at = excluded.last_published_at"#;

/// None if the group must be committed the ordinary way. That is also needed after an error, which may leave
/// a transaction open on the connection.
pub(crate) async fn commit_in_one_call(
    connection: &DatabaseConnection,
    appends: &[Append],
    late: &mut LateHeads,
) -> Result<Option<Staged>> {
    let messages: usize = appends.iter().map(|append| append.batch.entries.len()).sum();
    let (now, mut tips) = (Timestamp::now(), BTreeMap::new());
    if !(1..=ROWS_PER_INSERT).contains(&messages) || late.newest >= now {
        return Ok(None);
    }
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
    let move_now = tips.len() <= HEADS_AT_ONCE;
    if !move_now {
        // Before the commit, since one that reports an error may still have happened.
        tips.values().for_each(|(_, tip)| late.add(tip.topic, tip.last_published_at));
    }
    let rows: Vec<_> = staged.new_entries(appends).map(row).collect();
    let insert = insert_text(DbBackend::Sqlite, rows.len());
    // The driver stops at the first error, so the last statement's row proves the commit.
    let sql = format!("BEGIN IMMEDIATE; {MOVE_HEADS}; {insert}; COMMIT; SELECT 1");
    let values = [Value::from(heads), Value::from(move_now)].into_iter().chain(rows.into_iter().flatten());
    let proof =
        connection.query_one_raw(Statement::from_sql_and_values(DbBackend::Sqlite, sql, values)).await?;
    proof.map(|_| Some(staged)).ok_or_else(Error::database_timeout)
}
