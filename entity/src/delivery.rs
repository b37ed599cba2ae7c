//! Many successful deliveries to one block of subscriptions.

use sea_orm::entity::prelude::*;

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "deliveries")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub block: i64,
    /// The time of the earliest delivery.
    #[sea_orm(primary_key, auto_increment = false)]
    pub opened_at: i64,
    /// When the row was written.
    #[sea_orm(primary_key, auto_increment = false)]
    pub closed_at: i64,
    /// Names the smallest aligned range of positions that holds `first..=last`, for searches by position.
    pub anchor: i64,
    pub first: i64,
    pub last: i64,
    /// A bit for each subscription in the row. Several subscriptions may have the same bit.
    pub members: i64,
    pub entries: Vec<u8>,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
