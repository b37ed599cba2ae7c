use belfry_migration::{Migrator, MigratorTrait};
use sea_orm::{DatabaseConnection, DbBackend, QueryTrait, Statement};

use super::*;
use crate::model::{Endpoint, State, Timestamp, Transport};
use crate::store::at_endpoints;

const SQLITE: DbBackend = DbBackend::Sqlite;

async fn database() -> DatabaseConnection {
    let db = sea_orm::Database::connect("sqlite::memory:").await.unwrap();
    Migrator::up(&db, None).await.unwrap();
    db
}

/// Checks that the statement searches this index by `key`, and neither scans a table nor sorts its result.
async fn searches(db: &DatabaseConnection, statement: Statement, index: &str, key: &str) {
    let explain = Statement { sql: format!("EXPLAIN QUERY PLAN {}", statement.sql), ..statement };
    let steps = db.query_all_raw(explain).await.unwrap();
    let steps: Vec<String> = steps.iter().map(|row| row.try_get("", "detail").unwrap()).collect();
    let is_slow = |step: &String| step.starts_with("SCAN") || step.contains("ORDER BY");
    assert!(
        steps[0].contains(&format!("subscriptions_{index} (")) && steps[0].contains(key),
        "{index}: {steps:?}"
    );
    assert!(!steps.iter().any(is_slow), "{index}: {steps:?}");
}

#[tokio::test]
async fn each_list_searches_its_index_from_the_cursor_and_sorts_nothing() {
    let db = database().await;
    let (topic, owner, suspended) = (Some(TopicId(1)), Some("acme"), Some(State::Suspended));
    let (oldest, newest) = (ListOrder::OldestFirst(None), ListOrder::NewestFirst(None));
    for (topic, owner, owner_is_narrower, state, order, index) in [
        (None, None, false, None, oldest, "of_project"),
        (None, None, false, Some(State::Active), newest, "of_project"),
        (None, None, false, suspended, newest, "inactive_of_project"),
        (topic, None, false, None, oldest, "of_topic"),
        (topic, None, false, suspended, oldest, "inactive_of_topic"),
        (topic, owner, false, None, oldest, "of_topic"),
        (topic, owner, true, None, oldest, "of_owner"),
        (None, owner, false, suspended, newest, "of_owner"),
        (topic, owner, false, None, ListOrder::ByName("a"), "by_name"),
    ] {
        let scope = ListScope { project: "default", topic, owner, owner_is_narrower };
        let query = SubscriptionQuery { format: Some("any"), state, order, ..Default::default() };
        let list = SubscriptionList::new(scope, query).only(Some(Subset::MayWait));
        let key = list.after.as_ref().unwrap();
        for &range in list.ranges() {
            searches(&db, list.last_of_window(SQLITE, range, key), index, ",id)").await;
            for end in [None, Some(key)] {
                searches(&db, list.page(SQLITE, range, key, end, 10), index, ",id)").await;
                searches(&db, list.counts(SQLITE, range, key, end), index, ",id)").await;
            }
        }
    }
    let unchanged = UnchangedList::new(State::Pending, Timestamp::EPOCH);
    searches(&db, unchanged.statement(SQLITE, (0, String::new()), 10), "inactive_by_update", ",id)").await;
}

#[tokio::test]
async fn an_address_is_found_by_its_own_index_in_a_topic_too() {
    let db = database().await;
    let spellings = [Endpoint("Ada@bücher.example".into())];
    for topic in [None, Some(TopicId(1))] {
        let select = at_endpoints(Transport::Email, &spellings, topic);
        searches(&db, select.build(SQLITE), "by_endpoint", "<expr>=?").await;
    }
}

#[tokio::test]
async fn windows_miss_and_repeat_nothing() {
    let db = database().await;
    // Every seventh is an email, every third lacks its project, and times repeat.
    let fill = r#"
        INSERT INTO topics VALUES (1, 'default', 'news', '{}', 0, 0);
        WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 14000)
        INSERT INTO subscriptions (id, topic_id, owner, transport, format, life, settings, secrets,
            created_at, updated_at, project)
        SELECT printf('%032x', n), 1, '', iif(n % 7, 'pull', 'email'), '', '{"state":"active"}', '', x'',
            n / 10, 0, iif(n % 3, 'default', NULL) FROM numbers"#;
    db.execute_unprepared(fill).await.unwrap();
    for (order, most) in [(ListOrder::OldestFirst(None), 1001), (ListOrder::NewestFirst(None), 300)] {
        let query = SubscriptionQuery { transport: Some(Transport::Email), order, ..Default::default() };
        let list = || SubscriptionList::new(ListScope::of_project("default"), query);
        let (mut paged, mut found) = (list(), Vec::new());
        while let Some(ids) = paged.next(&db, most).await.unwrap() {
            found.extend(ids.iter().map(|id| id.0));
        }
        if paged.is_descending() {
            found.reverse();
        }
        assert_eq!(found, Vec::from_iter((7..=14000).step_by(7)));
        assert_eq!(list().count(&db).await.unwrap(), HashMap::from([(TopicId(1), 2000)]));
    }
}
