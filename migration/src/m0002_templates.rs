//! Message templates.

use sea_orm_migration::prelude::*;
use sea_orm_migration::schema::*;

use crate::shorthand::{index, table};

#[derive(DeriveMigrationName)]
pub struct Migration;

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        let columns = [
            text("id"),
            text("project"),
            text("name"),
            text("variant"),
            text("content"),
            big_integer("created_at"),
            big_integer("updated_at"),
        ];
        manager.create_table(table("templates", &["id"], columns)).await?;
        manager.create_index(index("templates", &["project", "name", "variant"]).unique().to_owned()).await
    }
}
