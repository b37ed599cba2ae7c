//! Deleting many rows in small batches, each of which costs in proportion to what it deletes.

use belfry_entity::{attempt, dead_letter, settlement};
use sea_orm::sea_query::{Expr, Query};
use sea_orm::{
    ColumnTrait, Condition, ConnectionTrait, DbBackend, DeleteMany, EntityTrait, QueryFilter, QueryOrder,
    QuerySelect, Select,
};

use super::{Store, Transaction};
use crate::log::TRIM_BATCH;
use crate::model::{Result, SubscriptionId};

/// The rows whose indexed `column` is from `low` to `high`, both included.
struct Window<E: EntityTrait> {
    column: E::Column,
    low: i64,
    high: i64,
    also: Option<Expr>,
}

impl<E: EntityTrait> Window<E> {
    fn up_to(&self, high: i64) -> Condition {
        Condition::all().add(self.column.between(self.low, high)).add_option(self.also.clone())
    }

    fn lowest(&self) -> Select<E> {
        let values = E::find().select_only().column(self.column).filter(self.up_to(self.high));
        values.order_by_asc(self.column).limit(TRIM_BATCH)
    }

    fn delete_up_to(&self, high: i64) -> DeleteMany<E> {
        E::delete_many().filter(self.up_to(high))
    }
}

/// Deletes the rows whose indexed `column` is below `limit`, the lowest first, and counts them.
///
/// Each batch starts where the last one ended. From the start of the index, it would walk all the rows that
/// `also` has excluded, and on PostgreSQL the dead ones too.
pub(crate) async fn delete_below<E: EntityTrait>(
    store: &Store,
    column: E::Column,
    limit: i64,
    also: Option<Expr>,
) -> Result<u64> {
    let (mut window, mut count) =
        (Window::<E> { column, low: i64::MIN, high: limit.saturating_sub(1), also }, 0);
    loop {
        let lowest: Vec<i64> = window.lowest().into_tuple().all(&store.read).await?;
        let Some(&last) = lowest.last() else { return Ok(count) };
        let transaction = store.begin().await?;
        count += window.delete_up_to(last).exec(&*transaction).await?.rows_affected;
        transaction.commit().await?;
        window.low = last + 1;
    }
}

/// The dead letters that wait for no replay. Given `replaying = FALSE`, SQLite would walk that column's
/// index, which holds nearly every row.
pub(crate) fn not_replaying() -> Expr {
    sea_orm::ExprTrait::not(Expr::col(dead_letter::Column::Replaying))
}

/// Deletes a batch of these subscriptions' history, and says whether none is left.
pub(crate) async fn delete_some_history(transaction: &Transaction, ids: &[SubscriptionId]) -> Result<bool> {
    let deleted = [
        delete_some::<attempt::Entity>(transaction, attempt::Column::SubscriptionId, ids).await?,
        delete_some::<settlement::Entity>(transaction, settlement::Column::SubscriptionId, ids).await?,
        delete_some::<dead_letter::Entity>(transaction, dead_letter::Column::SubscriptionId, ids).await?,
    ];
    Ok(deleted.iter().all(|count| *count < TRIM_BATCH))
}

/// Neither database accepts a limit on a delete, so the rows are named by their physical row id.
async fn delete_some<E: EntityTrait>(
    transaction: &Transaction,
    subscription: E::Column,
    ids: &[SubscriptionId],
) -> Result<u64> {
    let on_postgres = transaction.get_database_backend() == DbBackend::Postgres;
    let some = Query::select()
        .expr(Expr::cust(if on_postgres { "ctid" } else { "rowid" }))
        .from(E::default())
        .and_where(subscription.is_in(ids.iter().map(|id| id.hex())))
        .limit(TRIM_BATCH)
        .to_owned();
    let among = match on_postgres {
        true => Expr::cust_with_expr("ctid = ANY(ARRAY $1)", some),
        false => sea_orm::ExprTrait::in_subquery(Expr::cust("rowid"), some),
    };
    Ok(E::delete_many().filter(among).exec(&**transaction).await?.rows_affected)
}

#[cfg(test)]
mod tests {
    use belfry_entity::{change, held_message, record};
    use belfry_migration::{Migrator, MigratorTrait};
    use sea_orm::{DatabaseConnection, QueryTrait, Statement};

    use super::*;

    async fn searches<E: EntityTrait>(
        db: &DatabaseConnection,
        column: E::Column,
        also: Option<Expr>,
        by: &str,
    ) {
        let window = Window::<E> { column, low: 1, high: 9, also };
        for statement in
            [window.lowest().build(DbBackend::Sqlite), window.delete_up_to(5).build(DbBackend::Sqlite)]
        {
            let explain = Statement { sql: format!("EXPLAIN QUERY PLAN {}", statement.sql), ..statement };
            let steps = db.query_all_raw(explain).await.unwrap();
            let steps: Vec<String> = steps.iter().map(|row| row.try_get("", "detail").unwrap()).collect();
            // A sort would be a second step.
            assert!(
                matches!(&steps[..], [step] if step.starts_with("SEARCH") && step.ends_with(by)),
                "{steps:?}"
            );
        }
    }

    #[tokio::test]
    async fn each_batch_of_a_purge_searches_an_index_between_two_bounds() {
        let db = &sea_orm::Database::connect("sqlite::memory:").await.unwrap();
        Migrator::up(db, None).await.unwrap();
        let created = "(created_at>? AND created_at<?)";
        for also in [Some(not_replaying()), None] {
            searches::<dead_letter::Entity>(db, dead_letter::Column::CreatedAt, also, created).await;
        }
        searches::<attempt::Entity>(db, attempt::Column::CreatedAt, None, created).await;
        searches::<change::Entity>(db, change::Column::CreatedAt, None, created).await;
        searches::<settlement::Entity>(
            db,
            settlement::Column::ClosedAt,
            None,
            "(closed_at>? AND closed_at<?)",
        )
        .await;
        searches::<record::Entity>(db, record::Column::ExpiresAt, None, "(expires_at>? AND expires_at<?)")
            .await;
        let held = "(held_until>? AND held_until<?)";
        searches::<held_message::Entity>(db, held_message::Column::HeldUntil, None, held).await;
        let of_topic = Some(held_message::Column::TopicId.eq(1));
        let by_position = "(topic_id=? AND position>? AND position<?)";
        searches::<held_message::Entity>(db, held_message::Column::Position, of_topic, by_position).await;
    }
}
