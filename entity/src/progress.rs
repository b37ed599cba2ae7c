//! A subscription's progress: its position in the log, and the exceptions to that position.

use sea_orm::entity::prelude::*;

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "progress")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub subscription_id: String,
    /// Increases with each save. A save must name the version that it replaces.
    pub version: i64,
    pub cursor: i64,
    /// JSON: the exceptions as runs, and counters.
    pub state: String,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
