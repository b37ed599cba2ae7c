//! The first schema.
//!
//! There are no foreign keys: a cascade would delete a whole log or history in one transaction, so
//! the broker removes what hangs off a deleted row itself.

use sea_orm_migration::prelude::*;
use sea_orm_migration::schema::*;

use crate::shorthand::{index, table};

#[derive(DeriveMigrationName)]
pub struct Migration;

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        for table in tables() {
            manager.create_table(table).await?;
        }
        for index in indexes() {
            manager.create_index(index).await?;
        }
        Ok(())
    }
}

fn tables() -> Vec<TableCreateStatement> {
    vec![
        table("projects", &["name"], [text("name"), big_integer("created_at")]),
        table("data_keys", &["id"], [integer("id"), blob("wrapped")]),
        table(
            "api_keys",
            &["id"],
            [
                text("id"),
                text("project"),
                text("owner"),
                boolean("root"),
                text("rights"),
                blob("secret"),
                big_integer("created_at"),
            ],
        ),
        table(
            "topics",
            &["id"],
            [
                big_integer("id"),
                text("project"),
                text("name"),
                text("settings"),
                big_integer("created_at"),
                big_integer("updated_at"),
            ],
        ),
        table(
            "log_heads",
            &["topic_id"],
            [
                big_integer("topic_id"),
                big_integer("first"),
                big_integer("head"),
                big_integer("last_published_at"),
                boolean("abandoned"),
            ],
        ),
        table(
            "messages",
            &["topic_id", "position"],
            [
                big_integer("topic_id"),
                big_integer("position"),
                big_integer("published_at"),
                text_null("publisher_id"),
                blob("body"),
            ],
        ),
        table(
            "held_messages",
            &["topic_id", "position"],
            [
                big_integer("topic_id"),
                big_integer("position"),
                big_integer("published_at"),
                text_null("publisher_id"),
                blob("body"),
                big_integer("held_until"),
            ],
        ),
        table(
            "subscriptions",
            &["id"],
            [
                text("id"),
                big_integer("topic_id"),
                text_null("identity"),
                text("owner"),
                text_null("name"),
                text("transport"),
                text("format"),
                text_null("endpoint"),
                text("life"),
                text("settings"),
                blob("secrets"),
                big_integer("created_at"),
                big_integer("updated_at"),
            ],
        ),
        table(
            "progress",
            &["subscription_id"],
            [text("subscription_id"), big_integer("version"), big_integer("cursor"), text("state")],
        ),
        table(
            "dead_letters",
            &["subscription_id", "number"],
            [
                text("subscription_id"),
                big_integer("number"),
                big_integer("position"),
                text("message_id"),
                text("cause"),
                text("detail"),
                integer("attempts"),
                boolean("replaying"),
                big_integer("created_at"),
            ],
        ),
        table(
            "attempts",
            &[],
            [
                big_integer("id").auto_increment().primary_key().take(),
                text("subscription_id"),
                text("message_id"),
                big_integer_null("position"),
                text("outcome"),
                integer_null("status"),
                text_null("error"),
                text_null("reply"),
                text_null("provider"),
                text_null("reference"),
                big_integer("duration"),
                big_integer("created_at"),
            ],
        ),
        table(
            "settlements",
            &["subscription_id", "opened_at", "outcome"],
            [
                text("subscription_id"),
                big_integer("opened_at"),
                text("outcome"),
                big_integer("first"),
                big_integer("last"),
                text("ranges"),
                big_integer("closed_at"),
            ],
        ),
        table(
            "notices",
            &["subscription_id", "kind"],
            [
                text("subscription_id"),
                text("kind"),
                text("message_id"),
                integer("attempts"),
                big_integer("due_at"),
                big_integer("created_at"),
            ],
        ),
        table(
            "events",
            &[],
            [
                big_integer("id").auto_increment().primary_key().take(),
                big_integer("topic_id"),
                text("publisher_id"),
                blob("body"),
            ],
        ),
        table(
            "opt_outs",
            &["endpoint", "scope"],
            [text("endpoint"), text("scope"), big_integer("created_at")],
        ),
        table(
            "records",
            &["space", "key"],
            [text("space"), text("key"), blob("value"), big_integer("expires_at")],
        ),
        table(
            "nodes",
            &["id"],
            [
                text("id"),
                text("name"),
                text_null("seat"),
                text("role"),
                text("version"),
                boolean("working"),
                big_integer("started_at"),
                big_integer("seen_at"),
            ],
        ),
        table("shards", &["number"], [integer("number"), text_null("node_id"), big_integer("fence")]),
        table(
            "changes",
            &[],
            [
                big_integer("id").auto_increment().primary_key().take(),
                big_integer("transaction_id"),
                text("node_id"),
                text("subjects"),
                big_integer("created_at"),
            ],
        ),
    ]
}

fn indexes() -> Vec<IndexCreateStatement> {
    vec![
        index("topics", &["project", "name"]).unique().take(),
        index("messages", &["topic_id", "publisher_id"])
            .unique()
            .and_where(Expr::col("publisher_id").is_not_null())
            .to_owned(),
        index("held_messages", &["held_until"]),
        index("subscriptions", &["identity"]).unique().take(),
        index("subscriptions", &["topic_id"]),
        index("dead_letters", &["subscription_id", "position"]),
        index("dead_letters", &["replaying", "subscription_id", "number"]),
        index("dead_letters", &["created_at"]),
        index("attempts", &["subscription_id", "id"]),
        index("attempts", &["created_at"]),
        index("settlements", &["closed_at"]),
        index("notices", &["due_at"]),
        index("records", &["expires_at"]),
        index("changes", &["transaction_id"]),
        index("changes", &["created_at"]),
    ]
}
