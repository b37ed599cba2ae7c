//! Heads of logs that are written to SQLite after their messages.
//!
//! With very many topics, each head in a group is on a page of its own. Written later and together, they
//! share pages. The messages are the truth meanwhile, so a crash loses nothing. The writer catches up before
//! anything else that it writes, so no transaction sees a late head.

use std::collections::BTreeSet;
use std::time::Duration;

use sea_orm::{ConnectionTrait, DatabaseTransaction, DbBackend, Statement};
use tokio::time::Instant;

use crate::model::{Result, Timestamp, TopicId};

/// As for the high-water mark of a log on JetStream.
const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// Every write waits while they are saved.
const MOST_TOPICS: usize = 4096;

const CATCH_UP: &str = r#"
    UPDATE log_heads SET (head, last_published_at) = (
        SELECT "position" + 1, CAST(published_at AS BIGINT) FROM messages
        WHERE topic_id = log_heads.topic_id ORDER BY "position" DESC LIMIT 1
    )
    WHERE EXISTS (SELECT 1 FROM messages WHERE topic_id = log_heads.topic_id AND "position" >= log_heads.head)"#;

/// Moves every head past its log's newest message. For a database whose last writer may have crashed.
pub(crate) async fn catch_up_heads(db: &impl ConnectionTrait) -> Result<()> {
    db.execute_unprepared(CATCH_UP).await?;
    Ok(())
}

#[derive(Default)]
pub(crate) struct LateHeads {
    topics: BTreeSet<TopicId>,
    due: Option<Instant>,
    /// No message that these heads leave out was published after this.
    pub(super) newest: Timestamp,
}

impl LateHeads {
    pub(super) fn add(&mut self, topic: TopicId, published_at: Timestamp) {
        self.topics.insert(topic);
        self.newest = self.newest.max(published_at);
        self.due.get_or_insert_with(|| Instant::now() + LONGEST_WAIT);
    }

    /// When they must be saved. None if there are none.
    pub fn due(&self) -> Option<Instant> {
        self.due
    }

    pub fn must_be_saved(&self) -> bool {
        self.topics.len() >= MOST_TOPICS || self.due.is_some_and(|due| due <= Instant::now())
    }

    /// They stay late until [`Self::saved`].
    pub async fn save(&self, transaction: &DatabaseTransaction) -> Result<()> {
        if !self.topics.is_empty() {
            let sql = format!("{CATCH_UP} AND topic_id IN (SELECT value FROM json_each(?))");
            let topics = serde_json::to_string(&self.topics)?;
            let save = Statement::from_sql_and_values(DbBackend::Sqlite, sql, [topics.into()]);
            transaction.execute_raw(save).await?;
        }
        Ok(())
    }

    /// Keeps a database that cannot be written from being tried without a pause.
    pub fn put_off(&mut self) {
        self.due = self.due.map(|_| Instant::now() + LONGEST_WAIT);
    }

    pub fn saved(&mut self) {
        *self = Self::default();
    }
}
