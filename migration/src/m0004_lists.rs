//! Indexes that give a page of subscriptions without sorting, and each subscription's project for them.
//!
//! Nodes of release 0.1.0 leave `project` null in the rows that they add during a rolling upgrade.

use sea_orm_migration::prelude::*;
use sea_orm_migration::sea_orm::DbBackend;

/// Most subscriptions are active, so an index of the rest is small, and finds the rare states.
const NOT_ACTIVE: &str = r#"life NOT LIKE '%"state":"active"%'"#;
/// The state of such a row. Not by JSON functions, with which a damaged row would fail the migration.
const STATE: &str = concat!(
    r#"(CASE WHEN life LIKE '%"state":"pending"%' THEN 'pending' "#,
    r#"WHEN life LIKE '%"state":"cancelled"%' THEN 'cancelled' "#,
    r#"WHEN life LIKE '%"state":"suspended"%' THEN 'suspended' "#,
    r#"WHEN life LIKE '%"state":"paused"%' THEN 'paused' "#,
    r#"WHEN life LIKE '%"state":"expired"%' THEN 'expired' END)"#,
);

const ADD_PROJECT_ON_SQLITE: &str = "
    ALTER TABLE subscriptions ADD COLUMN project text;
    UPDATE subscriptions SET project = (SELECT project FROM topics WHERE topics.id = topic_id)";

/// PostgreSQL copies each row that it updates, but fills in a default for free. So the largest project is the
/// default for a moment.
const ADD_PROJECT_ON_POSTGRES: &str = "
    DO $$ BEGIN
        EXECUTE format('ALTER TABLE subscriptions ADD COLUMN project text DEFAULT %L', (
            SELECT topics.project FROM subscriptions JOIN topics ON topics.id = topic_id
            GROUP BY 1 ORDER BY count(*) DESC LIMIT 1));
    END $$;
    ALTER TABLE subscriptions ALTER COLUMN project DROP DEFAULT;
    UPDATE subscriptions SET project = topics.project FROM topics
    WHERE topics.id = topic_id AND subscriptions.project <> topics.project";

#[derive(DeriveMigrationName)]
pub struct Migration;

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        let (add_project, bytewise) = match manager.get_database_backend() {
            DbBackend::Postgres => (ADD_PROJECT_ON_POSTGRES, r#" COLLATE "C""#),
            _ => (ADD_PROJECT_ON_SQLITE, ""),
        };
        let index =
            |name: &str, rest: &str| format!("CREATE INDEX subscriptions_{name} ON subscriptions {rest}");
        let inactive = |name: &str, columns: String| {
            index(&format!("inactive_{name}"), &format!("({columns}) WHERE {NOT_ACTIVE}"))
        };
        for statement in [
            "DROP INDEX subscriptions_by_topic_id".into(),
            "DROP INDEX subscriptions_by_owner".into(),
            add_project.into(),
            index("of_topic", "(topic_id, created_at, id)"),
            index("of_project", "(project, created_at, id)"),
            index("of_owner", "(owner, created_at, id)"),
            inactive("of_topic", format!("topic_id, {STATE}, created_at, id")),
            inactive("of_project", format!("project, {STATE}, created_at, id, topic_id")),
            inactive("by_update", format!("{STATE}, updated_at, id")),
            index("by_name", &format!("(project, format, name{bytewise}, id) WHERE name IS NOT NULL")),
        ] {
            manager.get_connection().execute_unprepared(&statement).await?;
        }
        Ok(())
    }
}
