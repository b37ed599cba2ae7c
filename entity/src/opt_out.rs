//! An endpoint that opted out of messages. The row outlives subscriptions and topics.

use sea_orm::entity::prelude::*;

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "opt_outs")]
pub struct Model {
    /// A digest of the transport and the normalised endpoint.
    #[sea_orm(primary_key, auto_increment = false)]
    pub endpoint: String,
    /// `project/topic`, or `*` for every topic.
    #[sea_orm(primary_key, auto_increment = false)]
    pub scope: String,
    pub created_at: i64,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
