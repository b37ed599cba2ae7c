//! Small records that expire: tokens, revocations, counters. Keys are stored as digests and values
//! sealed, so both may be secrets.

use std::time::Duration;

use belfry_entity::record::{Column, Entity, Model};
use sea_orm::sea_query::OnConflict;
use sea_orm::{ConnectionTrait, EntityTrait, IntoActiveModel};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::seal::digest;
use crate::store::Transaction;
use crate::time::MINUTE;
use crate::{Broker, Result, Timestamp};

/// What has been spent of an allowance, in a window that opened at its first use.
#[derive(Serialize, Deserialize)]
pub(crate) struct Tally {
    pub spent: u64,
    pub until: Timestamp,
}

impl Broker {
    pub async fn record<T: DeserializeOwned>(&self, space: &str, key: &str) -> Result<Option<T>> {
        self.read_record(&self.0.store.read, space, key).await
    }

    /// Stores `value` until `expires_at`, which may be [`Timestamp::NEVER`].
    pub async fn put_record<T: Serialize>(
        &self,
        space: &str,
        key: &str,
        value: &T,
        expires_at: Timestamp,
    ) -> Result<()> {
        let value = serde_json::to_vec(value)?;
        let transaction = self.0.store.begin().await?;
        self.write_record(&transaction, space, key, value, expires_at).await?;
        transaction.commit().await
    }

    /// Reads and replaces a record in one step. `change` gives the new value and its expiry, or
    /// None to leave the record as it is, and something to return.
    pub async fn update_record<T: Serialize + DeserializeOwned, R>(
        &self,
        space: &str,
        key: &str,
        change: impl FnOnce(Option<T>) -> (Option<(T, Timestamp)>, R),
    ) -> Result<R> {
        let transaction = self.0.store.begin().await?;
        let result = self.update_record_in(&transaction, space, key, change).await?;
        transaction.commit().await?;
        Ok(result)
    }

    pub async fn delete_record(&self, space: &str, key: &str) -> Result<()> {
        let transaction = self.0.store.begin().await?;
        Entity::delete_by_id((space.to_owned(), digest(&[space, key]))).exec(&*transaction).await?;
        transaction.commit().await
    }

    /// Spends `amount` of an allowance of `limit` a `window`. If too little is left, it spends
    /// nothing and returns when the window ends.
    pub async fn spend(
        &self,
        space: &str,
        key: &str,
        amount: u64,
        limit: u64,
        window: Duration,
    ) -> Result<Option<Timestamp>> {
        self.update_record(space, key, Tally::spend(amount, limit, window)).await
    }

    /// Gives back what [`Self::spend`] took for something that then did not happen.
    pub async fn refund(&self, space: &str, key: &str, amount: u64) -> Result<()> {
        let less = |Tally { spent, until }| (Tally { spent: spent.saturating_sub(amount), until }, until);
        self.update_record(space, key, |tally| (tally.map(less), ())).await
    }

    pub(crate) async fn update_record_in<T: Serialize + DeserializeOwned, R>(
        &self,
        transaction: &Transaction,
        space: &str,
        key: &str,
        change: impl FnOnce(Option<T>) -> (Option<(T, Timestamp)>, R),
    ) -> Result<R> {
        transaction.lock(&digest(&[space, key])).await?;
        let (next, result) = change(self.read_record(&**transaction, space, key).await?);
        if let Some((value, expires_at)) = next {
            self.write_record(transaction, space, key, serde_json::to_vec(&value)?, expires_at).await?;
        }
        Ok(result)
    }

    async fn read_record<T: DeserializeOwned>(
        &self,
        db: &impl ConnectionTrait,
        space: &str,
        key: &str,
    ) -> Result<Option<T>> {
        let row = Entity::find_by_id((space.to_owned(), digest(&[space, key]))).one(db).await?;
        row.filter(|row| row.expires_at > Timestamp::now().micros())
            .map(|row| Ok(serde_json::from_slice(&self.0.sealer.open(row.key.as_bytes(), &row.value)?)?))
            .transpose()
    }

    async fn write_record(
        &self,
        transaction: &Transaction,
        space: &str,
        key: &str,
        value: Vec<u8>,
        expires_at: Timestamp,
    ) -> Result<()> {
        let key = digest(&[space, key]);
        let value = self.0.sealer.seal(key.as_bytes(), &value)?;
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
}

/// The tally to store with its expiry, and when to come back if the spending was refused.
type Spending = (Option<(Tally, Timestamp)>, Option<Timestamp>);

impl Tally {
    /// False if the clock has gone back to before its window, beyond how far nodes' clocks differ.
    pub fn has_begun(&self, window: Duration) -> bool {
        self.until <= Timestamp::now() + window + MINUTE
    }

    pub fn spend(amount: u64, limit: u64, window: Duration) -> impl FnOnce(Option<Self>) -> Spending {
        move |tally| {
            let tally = tally.filter(|tally| tally.has_begun(window));
            let Self { spent, until } = tally.unwrap_or(Self { spent: 0, until: Timestamp::now() + window });
            match spent.saturating_add(amount) {
                spent if spent > limit => (None, Some(until)),
                spent => (Some((Self { spent, until }, until)), None),
            }
        }
    }
}
