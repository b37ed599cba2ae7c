//! A running server that shares this PostgreSQL database. The row is its lease.

use sea_orm::entity::prelude::*;

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "nodes")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: String,
    pub name: String,
    /// What no two live processes can share, such as one machine's port.
    pub seat: Option<String>,
    pub role: String,
    pub version: String,
    /// It wants shards: it is a worker, and not stopping.
    pub working: bool,
    pub started_at: i64,
    /// By the database's clock.
    pub seen_at: i64,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
