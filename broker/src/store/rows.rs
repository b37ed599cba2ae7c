//! Reading many rows so that one which cannot be decoded fails alone. SQLite lets a column hold any type.

use sea_orm::{
    ConnectionTrait, EntityTrait, FromQueryResult, IdenStatic, QuerySelect, QueryTrait, Select, TryGetable,
};

use crate::model::{Error, Result};

/// A row, or why it cannot be decoded, together with its id if that can.
pub(crate) type ReadRow<Id, Model> = (Option<Id>, Result<Model>);

pub(crate) async fn read_rows<E: EntityTrait, Id: TryGetable>(
    database: &impl ConnectionTrait,
    select: Select<E>,
    id: E::Column,
) -> Result<Vec<ReadRow<Id, E::Model>>> {
    let statement = select.build(database.get_database_backend());
    let rows = database.query_all_raw(statement).await?;
    let decode =
        |row| E::Model::from_query_result(row, "").map_err(|cause| Error::damaged("row").caused_by(cause));
    Ok(rows.iter().map(|row| (row.try_get("", id.as_str()).ok(), decode(row))).collect())
}

/// One column of the selected rows, without the values that cannot be decoded.
pub(crate) async fn read_ids<E: EntityTrait, Id: TryGetable>(
    database: &impl ConnectionTrait,
    select: Select<E>,
    id: E::Column,
) -> Result<Vec<Id>> {
    let statement = select.select_only().column(id);
    let rows = database.query_all_raw(statement.build(database.get_database_backend())).await?;
    Ok(rows.iter().filter_map(|row| row.try_get_by_index(0).ok()).collect())
}
