//! What a subscriber asked for, and the state that it is in.

use sea_orm::entity::prelude::*;

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "subscriptions")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: String,
    pub topic_id: i64,
    /// A digest that identifies a repeated create request. It is cleared when the subscription is replaced.
    pub identity: Option<String>,
    pub owner: String,
    pub name: Option<String>,
    pub transport: String,
    pub format: String,
    pub endpoint: Option<String>,
    /// JSON: state, confirmation, expiry and start.
    pub life: String,
    /// JSON.
    pub settings: String,
    /// JSON, encrypted at rest.
    pub secrets: Vec<u8>,
    pub created_at: i64,
    pub updated_at: i64,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
