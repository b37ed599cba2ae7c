//! Small records that expire: tokens, revocations and counters. Both keys and values may be secrets.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Broker;
use crate::model::{RateCounter, Result, Timestamp, digest};
use crate::store::{Transaction, delete_record, read_record, write_record};

impl Broker {
    pub async fn record<T: DeserializeOwned>(&self, space: &str, key: &str) -> Result<Option<T>> {
        read_record(&self.0.store.read, &self.0.sealer, space, key).await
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
        write_record(&transaction, &self.0.sealer, space, key, value, expires_at).await?;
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
        delete_record(&transaction, space, key).await?;
        transaction.commit().await
    }

    /// Spends `amount` of an allowance of `limit` per `window`. If too little is left, it spends nothing and
    /// returns when the window ends.
    pub async fn spend(
        &self,
        space: &str,
        key: &str,
        amount: u64,
        limit: u64,
        window: Duration,
    ) -> Result<Option<Timestamp>> {
        self.update_record(space, key, RateCounter::spend(amount, limit, window)).await
    }

    /// Gives back what [`Self::spend`] took for something that then did not happen.
    pub async fn refund(&self, space: &str, key: &str, amount: u64) -> Result<()> {
        self.update_record(space, key, RateCounter::refund(amount)).await
    }

    pub(crate) async fn update_record_in<T: Serialize + DeserializeOwned, R>(
        &self,
        transaction: &Transaction,
        space: &str,
        key: &str,
        change: impl FnOnce(Option<T>) -> (Option<(T, Timestamp)>, R),
    ) -> Result<R> {
        transaction.lock(&digest(&[space, key])).await?;
        let (next, result) = change(read_record(&**transaction, &self.0.sealer, space, key).await?);
        if let Some((value, expires_at)) = next {
            write_record(transaction, &self.0.sealer, space, key, serde_json::to_vec(&value)?, expires_at)
                .await?;
        }
        Ok(result)
    }
}
