//! Positions that a subscription finished with the same outcome at about the same time.

use sea_orm::entity::prelude::*;

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "settlements")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub subscription_id: String,
    #[sea_orm(primary_key, auto_increment = false)]
    pub opened_at: i64,
    #[sea_orm(primary_key, auto_increment = false)]
    pub outcome: String,
    pub first: i64,
    pub last: i64,
    /// JSON: `[start, end)` pairs within `first..=last`.
    pub ranges: String,
    pub closed_at: i64,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
