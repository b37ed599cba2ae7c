//! The SQL of a list of subscriptions.

use sea_orm::{DbBackend, Statement, Value};

use super::inactive::inactive_in;
use super::{HAS_TOPIC, Range, SortKey, SubscriptionList, Subset};
use crate::model::{ListOrder, State};

/// The most rows that one statement looks at.
const WINDOW_ROWS: usize = 4000;

/// A webhook that keeps up may have no row in `progress`.
const MAY_WAIT: &str = r#"(SELECT state NOT LIKE '%"runs":[]%' OR state NOT LIKE '%"failing_since":null%'
    OR state LIKE '%"retry_after":%' FROM progress WHERE subscription_id = subscriptions.id)"#;

/// The conditions of a statement, and their values.
struct Conditions {
    backend: DbBackend,
    all: Vec<String>,
    values: Vec<Value>,
}

impl Conditions {
    fn new(backend: DbBackend) -> Self {
        Self { backend, all: Vec::new(), values: Vec::new() }
    }

    fn bind(&mut self, value: impl Into<Value>) -> String {
        self.values.push(value.into());
        format!("${}", self.values.len())
    }

    fn add(&mut self, condition: impl Into<String>) {
        self.all.push(condition.into());
    }

    fn equal(&mut self, column: &str, value: Option<impl Into<Value>>) {
        if let Some(value) = value {
            let value = self.bind(value);
            self.add(format!("{column} = {value}"));
        }
    }

    fn compare(&mut self, operator: &str, key: &SortKey) {
        let first = match key {
            SortKey::Created(time, _) => self.bind(*time),
            SortKey::Name(name, _) => self.bind(name.as_str()),
        };
        let (column, id) = (key.column(self.backend), self.bind(key.id()));
        self.add(format!("({column}, id) {operator} ({first}, {id})"));
    }

    fn select(self, columns: &str, rest: &str) -> Statement {
        let sql = format!("SELECT {columns} FROM subscriptions WHERE {} {rest}", self.all.join(" AND "));
        Statement::from_sql_and_values(self.backend, sql, self.values)
    }
}

impl SortKey {
    fn column(&self, backend: DbBackend) -> &'static str {
        match self {
            Self::Created(..) => "created_at",
            Self::Name(..) if backend == DbBackend::Postgres => r#"name COLLATE "C""#,
            Self::Name(..) => "name",
        }
    }
}

impl SubscriptionList<'_> {
    pub(super) fn page(
        &self,
        backend: DbBackend,
        range: Range,
        after: &SortKey,
        end: Option<&SortKey>,
        most: usize,
    ) -> Statement {
        let mut conditions = self.indexed(backend, range, after, end);
        self.add_unindexed(&mut conditions, range);
        let (column, most) = (after.column(backend), conditions.bind(most as i64));
        conditions.select(&format!("{column}, id"), &format!("{} LIMIT {most}", self.order(range, column)))
    }

    pub(super) fn counts(
        &self,
        backend: DbBackend,
        range: Range,
        after: &SortKey,
        end: Option<&SortKey>,
    ) -> Statement {
        let mut conditions = self.indexed(backend, range, after, end);
        self.add_unindexed(&mut conditions, range);
        conditions.select("topic_id + 0, count(*)", "GROUP BY 1")
    }

    pub(super) fn last_of_window(&self, backend: DbBackend, range: Range, after: &SortKey) -> Statement {
        let column = after.column(backend);
        let rest = format!("{} LIMIT 1 OFFSET {}", self.order(range, column), WINDOW_ROWS - 1);
        self.indexed(backend, range, after, None).select(&format!("{column}, id"), &rest)
    }

    pub(super) fn is_all_indexed(&self, backend: DbBackend) -> bool {
        let mut conditions = Conditions::new(backend);
        self.ranges().iter().for_each(|&range| self.add_unindexed(&mut conditions, range));
        conditions.all.is_empty()
    }

    fn order(&self, range: Range, column: &str) -> String {
        let direction = if self.is_descending() { "DESC" } else { "ASC" };
        // PostgreSQL does not see that null is one value, and would sort.
        let leading =
            if range == Range::NoProject { format!("project {direction}, ") } else { String::new() };
        format!("ORDER BY {leading}{column} {direction}, id {direction}")
    }

    fn is_by_name(&self) -> bool {
        matches!(self.query.order, ListOrder::ByName(_))
    }

    fn indexed_state(&self, range: Range) -> Option<State> {
        // A list also shows those whose expiry has not been written yet.
        let is_stored =
            |state: &State| *state != State::Active && (*state != State::Expired || self.counting);
        self.query.state.filter(is_stored).filter(|_| range != Range::Owner && !self.is_by_name())
    }

    /// The conditions that select a stretch of one index.
    fn indexed(
        &self,
        backend: DbBackend,
        range: Range,
        after: &SortKey,
        end: Option<&SortKey>,
    ) -> Conditions {
        let mut conditions = Conditions::new(backend);
        match range {
            Range::Project => conditions.equal("project", Some(self.scope.project)),
            Range::NoProject => conditions.add("project IS NULL"),
            Range::Topic => conditions.equal("topic_id", self.scope.topic.map(|topic| topic.0)),
            Range::Owner => conditions.equal("owner", self.scope.owner),
        }
        conditions.all.extend(self.indexed_state(range).map(inactive_in));
        if self.is_by_name() {
            conditions.equal("format", self.query.format);
            conditions.add("name IS NOT NULL");
        }
        let (beyond, up_to) = if self.is_descending() { ("<", ">=") } else { (">", "<=") };
        conditions.compare(beyond, after);
        if let Some(end) = end {
            conditions.compare(up_to, end);
        }
        conditions
    }

    /// An expression in place of a column keeps the database from choosing that column's index.
    fn add_unindexed(&self, conditions: &mut Conditions, range: Range) {
        let (scope, query) = (&self.scope, &self.query);
        conditions.equal("topic_id + 0", scope.topic.filter(|_| range != Range::Topic).map(|topic| topic.0));
        conditions.equal("owner || ''", scope.owner.filter(|_| range != Range::Owner));
        conditions.equal("owner || ''", query.owner);
        conditions.equal("format", query.format.filter(|_| !self.is_by_name()));
        conditions.equal("transport", query.transport.map(|transport| transport.as_str()));
        if let Some(state) = query.state.filter(|_| self.indexed_state(range).is_none()) {
            // `life` is compact JSON that has the state as of the last write. Only expiry comes without one.
            let stored = format!(r#"life LIKE '%"state":"{state}"%'"#);
            conditions.add(match state {
                State::Expired if !self.counting => {
                    format!(r#"({stored} OR life NOT LIKE '%"expires_at":null%')"#)
                }
                _ => stored,
            });
        }
        let on_postgres = conditions.backend == DbBackend::Postgres;
        match self.subset {
            None => {}
            Some(Subset::ByKey) => conditions.add(r#"life LIKE '%"by_key"%'"#),
            Some(Subset::MayWait) => conditions.add(MAY_WAIT),
            Some(Subset::NonAsciiEndpoint) if on_postgres => conditions.add("endpoint ~ '[^ -~]'"),
            Some(Subset::NonAsciiEndpoint) => conditions.add("endpoint GLOB '*[^ -~]*'"),
        }
        if scope.topic.is_none() && !self.counting && self.subset != Some(Subset::NonAsciiEndpoint) {
            conditions.add(HAS_TOPIC);
        }
    }
}
