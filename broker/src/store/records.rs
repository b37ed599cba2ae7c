//! The rows of records. Keys are stored as digests and values are sealed, so both may be secrets.

use belfry_entity::record::{Column, Entity, Model};
use sea_orm::sea_query::OnConflict;
use sea_orm::{ColumnTrait, ConnectionTrait, EntityTrait, IntoActiveModel, QueryFilter};
use serde::de::DeserializeOwned;

use super::Transaction;
use crate::model::{Result, Sealer, Timestamp, digest};

pub(crate) async fn read_record<T: DeserializeOwned>(
    db: &impl ConnectionTrait,
    sealer: &Sealer,
    space: &str,
    key: &str,
) -> Result<Option<T>> {
    let row = Entity::find_by_id((space.to_owned(), digest(&[space, key]))).one(db).await?;
    row.and_then(|row| open(row, sealer)).transpose()
}

/// Every value of a space, which must be a small one.
pub(crate) async fn read_records<T: DeserializeOwned>(
    db: &impl ConnectionTrait,
    sealer: &Sealer,
    space: &str,
) -> Result<Vec<T>> {
    let rows = Entity::find().filter(Column::Space.eq(space)).all(db).await?;
    rows.into_iter().filter_map(|row| open(row, sealer)).collect()
}

/// None if it has expired.
fn open<T: DeserializeOwned>(row: Model, sealer: &Sealer) -> Option<Result<T>> {
    (row.expires_at > Timestamp::now().micros())
        .then(|| Ok(serde_json::from_slice(&sealer.open(row.key.as_bytes(), &row.value)?)?))
}

pub(crate) async fn write_record(
    transaction: &Transaction,
    sealer: &Sealer,
    space: &str,
    key: &str,
    value: Vec<u8>,
    expires_at: Timestamp,
) -> Result<()> {
    let key = digest(&[space, key]);
    let value = sealer.seal(key.as_bytes(), &value)?;
    let row = Model { space: space.into(), key, value, expires_at: expires_at.micros() };
    let replace = OnConflict::columns([Column::Space, Column::Key])
        .update_columns([Column::Value, Column::ExpiresAt])
        .to_owned();
    Entity::insert(row.into_active_model())
        .on_conflict(replace)
        .exec_without_returning(&**transaction)
        .await?;
    Ok(())
}

pub(crate) async fn delete_record(transaction: &Transaction, space: &str, key: &str) -> Result<()> {
    Entity::delete_by_id((space.to_owned(), digest(&[space, key]))).exec(&**transaction).await?;
    Ok(())
}
