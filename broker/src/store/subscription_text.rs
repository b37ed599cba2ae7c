//! Reading many subscriptions, with their progress, as one piece of text.
//!
//! The driver copies each value of each row, and on SQLite passes each row between threads. So the database joins
//! the rows' values with control characters. If a value is damaged, or holds one of those, the caller reads those
//! rows in the ordinary way.

use belfry_entity::{progress, subscription};
use sea_orm::{ConnectionTrait, DbBackend, Statement, Value};

use crate::model::{Result, SubscriptionId, TopicId};

const BETWEEN_VALUES: char = '\x1f';
const BETWEEN_ROWS: char = '\x1e';
const JOINED: &str = "subscriptions s LEFT JOIN progress p ON p.subscription_id = s.id";
/// Progress without exceptions or losses starts like this. Any other text only costs a closer look.
const IS_PLAIN: &str = r#"CASE WHEN substr(p.state, 1, 19) = '{"runs":[],"serial"' THEN 1 ELSE 0 END"#;
const ROWS_PER_SLICE: i64 = 4000;

/// Some rows' values. A null is left out, and so makes its row too short.
pub(crate) struct Text {
    joined: String,
    rows: usize,
}

impl Text {
    async fn read(
        db: &impl ConnectionTrait,
        columns: &str,
        condition: &str,
        values: Vec<Value>,
    ) -> Result<Option<Self>> {
        let backend = db.get_database_backend();
        let join = format!("string_agg(concat_ws('{BETWEEN_VALUES}', {columns}), '{BETWEEN_ROWS}')");
        let sql = format!("SELECT coalesce({join}, ''), count(*) FROM {JOINED} WHERE {condition}");
        let row = db.query_one_raw(Statement::from_sql_and_values(backend, sql, values)).await?;
        Ok(row.and_then(|row| {
            let rows = usize::try_from(row.try_get_by_index::<i64>(1).ok()?).ok()?;
            Some(Self { joined: row.try_get_by_index(0).ok()?, rows })
        }))
    }

    /// None unless every row has `N` values, and `parse` takes them.
    fn parse<'a, T, const N: usize>(&'a self, parse: impl Fn([&'a str; N]) -> Option<T>) -> Option<Vec<T>> {
        let rows = self.joined.split_terminator(BETWEEN_ROWS).map(|row| {
            let (mut values, mut all) = (row.split(BETWEEN_VALUES), [""; N]);
            for value in &mut all {
                *value = values.next()?;
            }
            values.next().is_none().then(|| parse(all))?
        });
        rows.collect::<Option<Vec<T>>>().filter(|rows| rows.len() == self.rows)
    }

    /// For the text that [`read_summaries`] gave.
    pub fn summaries(&self) -> Option<Vec<SummaryRow<'_>>> {
        self.parse(|[id, topic, version, cursor, is_plain, transport, owner, life, settings]| {
            Some(SummaryRow {
                id: SubscriptionId::from_hex(id)?,
                topic: TopicId(topic.parse().ok()?),
                version: version.parse().ok()?,
                cursor: cursor.parse().ok()?,
                is_plain: is_plain == "1",
                transport,
                owner,
                life,
                settings,
            })
        })
    }
}

/// Those of these subscriptions that exist. None if they must be read in the ordinary way.
pub(crate) async fn read_joined(
    db: &impl ConnectionTrait,
    ids: &[SubscriptionId],
) -> Result<Option<Vec<(subscription::Model, progress::Model)>>> {
    let (secrets, listed) = match db.get_database_backend() {
        DbBackend::Postgres => {
            ("encode(s.secrets, 'hex')", "s.id = ANY(ARRAY(SELECT json_array_elements_text($1::text::json)))")
        }
        _ => ("hex(s.secrets)", "s.id IN (SELECT value FROM json_each($1))"),
    };
    // Each optional value gets a first character, which says whether it is there.
    let columns = format!(
        "s.id, s.topic_id, coalesce('=' || s.identity, '-'), s.owner, coalesce('=' || s.name, '-'), s.transport, \
         s.format, coalesce('=' || s.endpoint, '-'), s.life, s.settings, {secrets}, s.created_at, s.updated_at, \
         p.version, p.\"cursor\", p.state"
    );
    let text = Text::read(db, &columns, listed, vec![serde_json::to_string(ids)?.into()]).await?;
    Ok(text.and_then(|text| text.parse(models)))
}

fn models(values: [&str; 16]) -> Option<(subscription::Model, progress::Model)> {
    let [id, topic, identity, owner, name, transport, format, endpoint, life, settings, rest @ ..] = values;
    let [secrets, created_at, updated_at, version, cursor, state] = rest;
    let optional = |text: &str| text.strip_prefix('=').map(String::from);
    let subscription = subscription::Model {
        id: id.into(),
        topic_id: topic.parse().ok()?,
        identity: optional(identity),
        owner: owner.into(),
        name: optional(name),
        transport: transport.into(),
        format: format.into(),
        endpoint: optional(endpoint),
        life: life.into(),
        settings: settings.into(),
        secrets: from_hex(secrets),
        created_at: created_at.parse().ok()?,
        updated_at: updated_at.parse().ok()?,
    };
    let (version, cursor) = (version.parse().ok()?, cursor.parse().ok()?);
    Some((subscription, progress::Model { subscription_id: id.into(), version, cursor, state: state.into() }))
}

/// The database wrote these digits, so this spares the check of each that `hex` makes.
fn from_hex(text: &str) -> Vec<u8> {
    let digit = |byte: u8| (byte & 15) + 9 * (byte >> 6);
    text.as_bytes().as_chunks().0.iter().map(|[high, low]| digit(*high) << 4 | digit(*low)).collect()
}

/// What is needed to keep a subscription on disk.
pub(crate) struct SummaryRow<'a> {
    pub id: SubscriptionId,
    pub topic: TopicId,
    pub version: i64,
    pub cursor: u64,
    /// Its progress has no exceptions or losses.
    pub is_plain: bool,
    pub transport: &'a str,
    pub owner: &'a str,
    pub life: &'a str,
    pub settings: &'a str,
}

/// A condition that selects a part of the table, as `s`.
pub(crate) struct Slice(String);

impl Slice {
    /// For a slice that must be read in the ordinary way. A damaged id is None.
    pub async fn ids(&self, db: &impl ConnectionTrait) -> Result<Vec<Option<String>>> {
        let sql = format!("SELECT s.id FROM subscriptions s WHERE {}", self.0);
        let rows = db.query_all_raw(Statement::from_string(db.get_database_backend(), sql)).await?;
        Ok(rows.iter().map(|row| row.try_get_by_index(0).ok()).collect())
    }
}

/// Slices that cover all of the `count` subscriptions. On SQLite they follow the order in the file.
pub(crate) async fn slices(db: &impl ConnectionTrait, count: u64) -> Result<Vec<Slice>> {
    let backend = db.get_database_backend();
    let (column, bounds): (_, Vec<_>) = if backend == DbBackend::Postgres {
        let parts = (count / ROWS_PER_SLICE as u64).clamp(1, 1 << 16);
        ("s.id", (1..parts).map(|part| format!("'{:04x}'", (part << 16) / parts)).collect())
    } else {
        let ends = "SELECT (SELECT min(rowid) FROM subscriptions), (SELECT max(rowid) FROM subscriptions)";
        let ends = db.query_one_raw(Statement::from_string(backend, ends)).await?;
        let end = |index| ends.as_ref().and_then(|row| row.try_get_by_index::<i64>(index).ok()).unwrap_or(0);
        ("s.rowid", (end(0)..=end(1)).step_by(ROWS_PER_SLICE as usize).map(|id| id.to_string()).collect())
    };
    let from = bounds.iter().map(|bound| format!("{column} >= {bound}"));
    let until = bounds.iter().map(|bound| format!("{column} < {bound}"));
    let always = || std::iter::once("TRUE".to_owned());
    let pairs = always().chain(from).zip(until.chain(always()));
    Ok(pairs.map(|(from, until)| Slice(format!("{from} AND {until}"))).collect())
}

/// None if the slice must be read in the ordinary way.
pub(crate) async fn read_summaries(db: &impl ConnectionTrait, slice: &Slice) -> Result<Option<Text>> {
    let columns = format!(
        r#"s.id, s.topic_id, p.version, p."cursor", {IS_PLAIN}, s.transport, s.owner, s.life, s.settings"#
    );
    Text::read(db, &columns, &slice.0, Vec::new()).await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_that_holds_a_separator_makes_no_row_of_its_own() {
        let parse = |joined: &str, rows| {
            let text = Text { joined: joined.replace(',', "\x1f").replace(';', "\x1e"), rows };
            text.parse(|[a, b]: [&str; 2]| Some(format!("{a}{b}")))
        };
        assert_eq!(parse("a,b;c,d", 2).unwrap(), ["ab", "cd"]);
        assert_eq!(parse("", 0).unwrap().len(), 0);
        assert_eq!([parse("a,b;c,d", 1), parse("a,b,c", 1), parse("a;c,d", 2)], [None, None, None]);
    }

    #[test]
    fn hex_is_read_in_either_case() {
        assert_eq!(from_hex("00fF9aA0"), [0, 255, 0x9a, 0xa0]);
    }
}
