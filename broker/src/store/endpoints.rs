//! Finding subscriptions by their endpoint.

use belfry_entity::subscription::{Column, Entity};
use sea_orm::sea_query::{Expr, ExprTrait, Func};
use sea_orm::{ColumnTrait, Condition, ConnectionTrait, EntityTrait, QueryFilter, QuerySelect, Select};

use crate::model::{Endpoint, Result, SubscriptionId, TopicId, Transport};

/// Exactly the expression of the index `subscriptions_by_endpoint`, and the length of its prefix.
const INDEXED_ENDPOINT: &str = "lower(substr(endpoint, 1, 255))";
const INDEXED_LENGTH: i32 = 255;

/// The rows that may have one of these endpoints, in one topic or in all.
pub(crate) fn at_endpoints(
    transport: Transport,
    endpoints: &[Endpoint],
    topic: Option<TopicId>,
) -> Select<Entity> {
    let indexed = |text: String| Func::lower(Func::cust("substr").arg(text).arg(1).arg(INDEXED_LENGTH));
    let spellings = endpoints.iter().flat_map(|endpoint| endpoint.spellings(transport));
    Entity::find().filter(
        Condition::all()
            .add(Expr::cust(INDEXED_ENDPOINT).is_in(spellings.map(indexed)))
            .add(Column::Transport.eq(transport.as_str()))
            // Given the column itself, the database may choose to walk the whole topic.
            .add_option(topic.map(|topic| Expr::cust("topic_id + 0").eq(topic.0))),
    )
}

/// The subscriptions that have this endpoint, each with its stored lifecycle, in lock order. Those of deleted
/// topics are among them.
pub(crate) async fn subscriptions_at(
    db: &impl ConnectionTrait,
    transport: Transport,
    endpoint: &Endpoint,
    topic: Option<TopicId>,
) -> Result<Vec<(SubscriptionId, String)>> {
    let select = at_endpoints(transport, std::slice::from_ref(endpoint), topic);
    let select = select.select_only().columns([Column::Id, Column::Endpoint, Column::Life]);
    let mut rows = Vec::new();
    for (id, stored, life) in select.into_tuple::<(String, String, String)>().all(db).await? {
        if endpoint.is_same(transport, &Endpoint(stored)) {
            rows.push((SubscriptionId::from_stored(&id)?, life));
        }
    }
    rows.sort();
    Ok(rows)
}
