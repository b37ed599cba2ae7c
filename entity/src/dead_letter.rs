//! A message that a subscription gave up on.

use sea_orm::entity::prelude::*;

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "dead_letters")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub subscription_id: String,
    #[sea_orm(primary_key, auto_increment = false)]
    pub number: i64,
    pub position: i64,
    pub message_id: String,
    pub cause: String,
    pub detail: String,
    pub attempts: i32,
    /// A replay was requested, and waits for room among the subscription's outstanding messages.
    pub replaying: bool,
    pub created_at: i64,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
