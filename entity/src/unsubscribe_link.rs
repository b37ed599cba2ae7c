//! An unsubscribe link whose subscription is gone, or now has other links.

use sea_orm::entity::prelude::*;

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "unsubscribe_links")]
pub struct Model {
    /// A digest of the link's token.
    #[sea_orm(primary_key, auto_increment = false)]
    pub digest: String,
    /// JSON: the address and the topic. It is encrypted under the token, which is not stored.
    pub recipient: Vec<u8>,
    pub expires_at: i64,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
