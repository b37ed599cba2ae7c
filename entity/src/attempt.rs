//! One send that is recorded individually, such as a failure.

use sea_orm::entity::prelude::*;

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "attempts")]
pub struct Model {
    #[sea_orm(primary_key)]
    pub id: i64,
    pub subscription_id: String,
    pub message_id: String,
    /// `None` for Belfry's own messages.
    pub position: Option<i64>,
    pub outcome: String,
    pub status: Option<i32>,
    pub error: Option<String>,
    pub reply: Option<String>,
    pub provider: Option<String>,
    pub reference: Option<String>,
    pub duration: i64,
    pub created_at: i64,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
