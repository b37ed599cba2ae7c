//! A topic's name and settings.

use sea_orm::entity::prelude::*;

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "topics")]
pub struct Model {
    /// Random, so that a re-created topic shares nothing with the old one.
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i64,
    pub project: String,
    pub name: String,
    /// JSON.
    pub settings: String,
    pub created_at: i64,
    pub updated_at: i64,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
