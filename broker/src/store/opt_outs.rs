//! Carrying opt-outs over from a database that a restore replaces.

use std::path::Path;

use belfry_entity::{opt_out, unsubscribe_link};
use sea_orm::sea_query::OnConflict;
use sea_orm::{
    ConnectionTrait, DatabaseConnection, DbBackend, DbErr, EntityTrait, FromQueryResult, IntoActiveModel,
    Statement,
};

use super::{Maintenance, ROWS_PER_STATEMENT};
use crate::model::{Error, Result};

impl Maintenance {
    /// Adds the opt-outs of another SQLite file to this SQLite database, and counts the new ones. Their
    /// subscriptions are cancelled when a server loads them. Neither schema is changed.
    ///
    /// Fails with `InvalidValue` if the other file cannot be read. What was read until then is kept.
    pub async fn keep_opt_outs_of(&self, file: &Path) -> Result<u64> {
        let (other, _) = Self::read_only(file);
        let copied = async {
            let count = copy_rows::<opt_out::ActiveModel>(&other.0, &self.0, "true").await?;
            copy_rows::<unsubscribe_link::ActiveModel>(&other.0, &self.0, "true").await?;
            Ok(count)
        };
        let copied: Result<u64> = copied.await;
        other.close().await.and(copied)
    }
}

pub(super) fn unreadable(cause: DbErr) -> Error {
    Error::invalid("The database cannot be read.").caused_by(cause)
}

/// Copies the rows that meet an SQL `condition` and that `to` lacks, if both databases have the table.
pub(super) async fn copy_rows<A>(
    from: &DatabaseConnection,
    to: &DatabaseConnection,
    condition: &str,
) -> Result<u64>
where
    A: sea_orm::ActiveModelTrait + Send,
    <A::Entity as EntityTrait>::Model: IntoActiveModel<A>,
{
    let table = sea_orm::EntityName::table_name(&A::Entity::default());
    let sql = |text: String| Statement::from_string(DbBackend::Sqlite, text);
    let exists = sql(format!("SELECT 1 FROM sqlite_schema WHERE name = '{table}'"));
    if from.query_one_raw(exists.clone()).await.map_err(unreadable)?.is_none()
        || to.query_one_raw(exists).await?.is_none()
    {
        return Ok(0);
    }
    let (mut after, mut count) = (i64::MIN, 0);
    loop {
        let page = format!(
            "SELECT rowid AS source_row, * FROM {table} WHERE rowid > {after} AND {condition} \
             ORDER BY rowid LIMIT {ROWS_PER_STATEMENT}"
        );
        let rows = from.query_all_raw(sql(page)).await.map_err(unreadable)?;
        let Some(last) = rows.last() else { return Ok(count) };
        after = last.try_get("", "source_row").map_err(unreadable)?;
        let read = |row| {
            <A::Entity as EntityTrait>::Model::from_query_result(row, "")
                .map(IntoActiveModel::into_active_model)
        };
        let rows: Vec<A> = rows.iter().map(read).collect::<Result<_, DbErr>>().map_err(unreadable)?;
        let keep = OnConflict::new().do_nothing().to_owned();
        count += A::Entity::insert_many(rows).on_conflict(keep).exec_without_returning(to).await?;
    }
}
