//! The rows that a block of subscriptions shares: their positions, and the log of their deliveries.

use sea_orm_migration::prelude::*;
use sea_orm_migration::schema::*;

use crate::shorthand::{index, table};

#[derive(DeriveMigrationName)]
pub struct Migration;

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        // `recent_at` has no index. Each save would move its entry, and a purge can read this small table through.
        let columns = [big_integer("id"), big_integer_null("recent_at"), blob("recent"), blob("positions")];
        manager.create_table(table("progress_blocks", &["id"], columns)).await?;
        let numbers = ["block", "opened_at", "closed_at", "anchor", "first", "last", "members"];
        let columns = numbers.map(big_integer).into_iter().chain([blob("entries")]);
        manager.create_table(table("deliveries", &["block", "opened_at", "closed_at"], columns)).await?;
        manager.create_index(index("deliveries", &["block", "anchor"])).await?;
        manager.create_index(index("deliveries", &["closed_at"])).await
    }
}
