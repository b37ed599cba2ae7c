//! The indexes of the subscriptions that are not active, and the list of those that have long been unchanged.

use sea_orm::{ConnectionTrait, DbBackend, Statement};

use super::Bookmark;
use crate::model::{Result, State, SubscriptionId, Timestamp, TopicId};

/// Exactly the condition and the expression of the indexes `subscriptions_inactive_*`.
const NOT_ACTIVE: &str = r#"life NOT LIKE '%"state":"active"%'"#;
const STATE: &str = concat!(
    r#"(CASE WHEN life LIKE '%"state":"pending"%' THEN 'pending' "#,
    r#"WHEN life LIKE '%"state":"cancelled"%' THEN 'cancelled' "#,
    r#"WHEN life LIKE '%"state":"suspended"%' THEN 'suspended' "#,
    r#"WHEN life LIKE '%"state":"paused"%' THEN 'paused' "#,
    r#"WHEN life LIKE '%"state":"expired"%' THEN 'expired' END)"#,
);

/// The indexed condition for a stored state other than active.
pub(super) fn inactive_in(state: State) -> String {
    format!("{NOT_ACTIVE} AND {STATE} = '{state}'")
}

/// The subscriptions of all projects that are in an inactive state, and were last changed before a time.
pub(crate) struct UnchangedList {
    state: State,
    before: Timestamp,
    /// None at the end.
    after: Option<Bookmark>,
}

impl UnchangedList {
    pub fn new(state: State, before: Timestamp) -> Self {
        Self { state, before, after: Some((i64::MIN, String::new())) }
    }

    /// The next ones with their topics, or None at the end.
    pub async fn next(
        &mut self,
        db: &impl ConnectionTrait,
        most: usize,
    ) -> Result<Option<Vec<(SubscriptionId, TopicId)>>> {
        let Some(after) = self.after.take() else { return Ok(None) };
        let rows = db.query_all_raw(self.statement(db.get_database_backend(), after, most)).await?;
        let mut found = Vec::new();
        for row in &rows {
            let Ok((time, id, topic)) = row.try_get_many_by_index::<(i64, String, i64)>() else { continue };
            found.extend(SubscriptionId::from_hex(&id).map(|id| (id, TopicId(topic))));
            self.after = (rows.len() == most).then_some((time, id));
        }
        Ok(Some(found))
    }

    pub(super) fn statement(&self, backend: DbBackend, (time, id): Bookmark, most: usize) -> Statement {
        let sql = format!(
            "SELECT updated_at, id, topic_id FROM subscriptions WHERE {} \
             AND (updated_at, id) > ($1, $2) AND updated_at < $3 ORDER BY updated_at, id LIMIT $4",
            inactive_in(self.state)
        );
        let values = [time.into(), id.into(), self.before.micros().into(), (most as i64).into()];
        Statement::from_sql_and_values(backend, sql, values)
    }
}
