//! Writing the rows of subscriptions, each with its topic's project, which only lists read.

use belfry_entity::subscription::{Column, Entity, Model};
use sea_orm::sea_query::{DynIden, Expr, IntoIden, OnConflict, Query};
use sea_orm::{ConnectionTrait, Iterable, ModelTrait, Value};

use super::{ROWS_PER_STATEMENT, Transaction};
use crate::model::{Code, Result};

/// The column is not in the entity, whose released `Model` cannot gain a field.
const PROJECT: &str = "project";

pub(crate) async fn insert_subscriptions(
    transaction: &Transaction,
    project: &str,
    rows: Vec<Model>,
) -> Result<()> {
    write(transaction, project, rows, None).await
}

/// The rows must exist, and be locked. Each keeps the project that it has.
pub(crate) async fn replace_subscriptions(
    transaction: &Transaction,
    project: &str,
    rows: Vec<Model>,
) -> Result<()> {
    // Naming a column that never changes would have SQLite rewrite its indexes.
    let changing = [
        Column::Identity,
        Column::Endpoint,
        Column::Life,
        Column::Settings,
        Column::Secrets,
        Column::UpdatedAt,
    ];
    let replace = OnConflict::column(Column::Id).update_columns(changing).to_owned();
    write(transaction, project, rows, Some(replace)).await
}

async fn write(
    transaction: &Transaction,
    project: &str,
    rows: Vec<Model>,
    conflict: Option<OnConflict>,
) -> Result<()> {
    for chunk in rows.chunks(ROWS_PER_STATEMENT) {
        let columns: Vec<DynIden> =
            Column::iter().map(IntoIden::into_iden).chain([PROJECT.into_iden()]).collect();
        let mut insert = Query::insert();
        insert.into_table(Entity).columns(columns);
        for row in chunk {
            let values = Column::iter().map(|column| row.get(column)).chain([Value::from(project)]);
            let added = insert.values(values.map(Expr::from));
            added
                .map_err(|cause| Code::Internal.because("A row does not fit its table.").caused_by(cause))?;
        }
        if let Some(conflict) = &conflict {
            insert.on_conflict(conflict.clone());
        }
        let statement = transaction.get_database_backend().build(&insert);
        transaction.execute_raw(statement).await?;
    }
    Ok(())
}
