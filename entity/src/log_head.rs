//! Where a topic's SQL log starts and ends. The lock on this row puts appends in order.

use sea_orm::entity::prelude::*;

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "log_heads")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub topic_id: i64,
    /// The oldest position that is kept.
    pub first: i64,
    /// The position that the next message gets.
    pub head: i64,
    pub last_published_at: i64,
    /// The topic is gone, and its messages are being removed.
    pub abandoned: bool,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
