//! The data key, which encrypts every secret and is itself encrypted with the master key.

use belfry_entity::data_key;
use sea_orm::{EntityTrait, IntoActiveModel};

use super::Store;
use crate::model::{Code, Result, Sealer};

pub(crate) const DATA_KEY_ID: i32 = 1;
pub(crate) const DATA_KEY_CONTEXT: &[u8] = b"data key";

/// Secrets are encrypted with a data key, and only that key with the master key. So changing the master key
/// rewrites one row.
pub(crate) async fn open_data_key(store: &Store, master_key: &[u8; 32]) -> Result<Sealer> {
    let master = Sealer::new(master_key);
    let transaction = store.begin().await?;
    transaction.lock("data key").await?;
    let wrapped_keys = data_key::Entity::find().all(&*transaction).await?;
    if !wrapped_keys.is_empty() {
        return Ok(Sealer::new(&unwrap_data_key(&wrapped_keys, master_key)?.1));
    }
    let key: [u8; 32] = rand::random();
    let row = data_key::Model { id: DATA_KEY_ID, wrapped: master.seal(DATA_KEY_CONTEXT, &key)? };
    data_key::Entity::insert(row.into_active_model()).exec_without_returning(&*transaction).await?;
    transaction.commit().await?;
    Ok(Sealer::new(&key))
}

/// The data key, and the id of the row that this master key opens. There is a row for each master
/// key that works: more than one only during a rotation.
pub(crate) fn unwrap_data_key(rows: &[data_key::Model], master_key: &[u8; 32]) -> Result<(i32, Vec<u8>)> {
    let master = Sealer::new(master_key);
    rows.iter().find_map(|row| Some((row.id, master.open(DATA_KEY_CONTEXT, &row.wrapped).ok()?))).ok_or_else(
        || {
            Code::Unauthenticated.because(
                "The master key is not the one that this database was encrypted with. \
             Set BELFRY_MASTER_KEY to the right key, or put its file back in the data folder.",
            )
        },
    )
}
