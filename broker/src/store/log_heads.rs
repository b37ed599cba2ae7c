//! Raising the stored head of a log. For a log on JetStream, that is its high-water mark: the positions
//! before it have been assigned, whatever the stream says.

use belfry_entity::log_head::{Column, Entity};
use sea_orm::sea_query::Expr;
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter};

use super::Transaction;
use crate::model::{Result, TopicId};

pub(crate) async fn raise_head(transaction: &Transaction, topic: TopicId, head: u64) -> Result<()> {
    Entity::update_many()
        .col_expr(Column::Head, Expr::value(head as i64))
        .filter(Column::TopicId.eq(topic.0))
        .filter(Column::Head.lt(head as i64))
        .exec(&**transaction)
        .await?;
    Ok(())
}
