//! A running server that shares this PostgreSQL database. The row is its node lease.

use sea_orm::entity::prelude::*;

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "nodes")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: String,
    pub name: String,
    /// A value that no two live processes can share, such as a port on one machine.
    pub seat: Option<String>,
    pub role: String,
    pub version: String,
    /// Whether the node wants shards: it is a worker, and is not stopping.
    pub working: bool,
    pub started_at: i64,
    /// Measured by the database's clock.
    pub seen_at: i64,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
