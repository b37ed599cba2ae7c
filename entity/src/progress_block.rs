//! What a block of one topic's subscriptions shares: the positions of those that keep up, and their latest
//! deliveries.

use sea_orm::entity::prelude::*;

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "progress_blocks")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i64,
    /// When `recent` last grew. Null while it is empty.
    pub recent_at: Option<i64>,
    /// Packed deliveries, until there are enough for a row of `deliveries`.
    pub recent: Vec<u8>,
    /// Packed positions. Each goes with one version of its subscription's `progress` row.
    pub positions: Vec<u8>,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
