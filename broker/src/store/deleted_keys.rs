//! Remembering which keys were deleted, so that a restore does not bring them back.
//!
//! That a database lacks a key proves nothing, since it may be empty, or older than the backup. So each
//! deletion leaves a record.

use std::collections::HashSet;
use std::path::Path;

use belfry_entity::api_key::{Column, Entity, Model};
use belfry_entity::{data_key, record};
use sea_orm::sea_query::OnConflict;
use sea_orm::{ColumnTrait, DatabaseConnection, EntityTrait, IntoActiveModel, QueryFilter};

use super::data_key::unwrap_data_key;
use super::opt_outs::{copy_rows, unreadable};
use super::{Maintenance, Transaction, write_record};
use crate::model::{DAY, Result, Sealer, Timestamp, digest};

const SPACE: &str = "deleted keys";
const KEPT_DAYS: u32 = 2 * 365;

/// The id alone would not do, because the `admin_key` setting can give it to a later key.
fn record_key(key: &Model) -> String {
    format!("{} {}", key.id, key.created_at)
}

pub(crate) async fn delete_key(transaction: &Transaction, sealer: &Sealer, id: &str) -> Result<()> {
    let Some(key) = Entity::find_by_id(id).one(&**transaction).await? else { return Ok(()) };
    Entity::delete_by_id(id).exec(&**transaction).await?;
    let until = Timestamp::now() + KEPT_DAYS * DAY;
    write_record(transaction, sealer, SPACE, &record_key(&key), b"null".to_vec(), until).await
}

impl Maintenance {
    /// Deletes from this SQLite database the keys that were deleted in another SQLite file, and counts
    /// them. Their owners get the keys that they have there, such as a new root key. `master_key` must open
    /// this database. Neither schema is changed.
    ///
    /// Fails with `InvalidValue` if the other file cannot be read. What was read until then is applied.
    pub async fn keep_key_deletions_of(&self, file: &Path, master_key: &[u8; 32]) -> Result<u64> {
        let (other, _) = Self::read_only(file);
        let kept = async {
            let copied =
                copy_rows::<record::ActiveModel>(&other.0, &self.0, &format!("space = '{SPACE}'")).await;
            let deleted = self.delete_recorded_keys().await?;
            copied?;
            if !deleted.is_empty() {
                self.add_successors(&other.0, &deleted, master_key).await?;
            }
            Ok(deleted.len() as u64)
        };
        let kept: Result<u64> = kept.await;
        other.close().await.and(kept)
    }

    async fn was_deleted(&self, key: &Model) -> Result<bool> {
        let id = (SPACE.to_owned(), digest(&[SPACE, &record_key(key)]));
        Ok(record::Entity::find_by_id(id).one(&self.0).await?.is_some())
    }

    async fn delete_recorded_keys(&self) -> Result<Vec<Model>> {
        let mut deleted = Vec::new();
        for key in Entity::find().all(&self.0).await? {
            if self.was_deleted(&key).await? {
                Entity::delete_by_id(&key.id).exec(&self.0).await?;
                deleted.push(key);
            }
        }
        Ok(deleted)
    }

    /// Without these, an owner who has changed keys since the backup would be left with none.
    async fn add_successors(
        &self,
        from: &DatabaseConnection,
        deleted: &[Model],
        master_key: &[u8; 32],
    ) -> Result<()> {
        let (_, data_key) = unwrap_data_key(&data_key::Entity::find().all(&self.0).await?, master_key)?;
        let sealer = Sealer::new(&data_key);
        let owners: HashSet<_> = deleted.iter().map(|key| (&key.project, &key.owner)).collect();
        let has_root = Entity::find().filter(Column::Root.eq(true)).one(&self.0).await?.is_some();
        for key in Entity::find().all(from).await.map_err(unreadable)? {
            // A key of another installation cannot be decrypted.
            if owners.contains(&(&key.project, &key.owner))
                && !(key.root && has_root)
                && sealer.open(key.id.as_bytes(), &key.secret).is_ok()
                && !self.was_deleted(&key).await?
            {
                let keep = OnConflict::column(Column::Id).do_nothing().to_owned();
                Entity::insert(key.into_active_model())
                    .on_conflict(keep)
                    .exec_without_returning(&self.0)
                    .await?;
            }
        }
        Ok(())
    }
}
