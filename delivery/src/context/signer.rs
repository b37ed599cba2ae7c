//! The installation's one RSA signer. It is made when first needed, and all nodes share it.

use belfry_broker::{Code, Error, Result, Timestamp};

use super::Context;
use crate::crypto::certificate::{Signer, SignerPem};

const SPACE: &str = "signers";
const KEY: &str = "rsa";

impl Context {
    pub async fn signer(&self) -> Result<&Signer> {
        self.signer.get_or_try_init(async || Signer::new(self.stored_signer().await?).map_err(failed)).await
    }

    /// The signer, if [`Self::signer`] has loaded it.
    pub fn loaded_signer(&self) -> Option<&Signer> {
        self.signer.get()
    }

    async fn stored_signer(&self) -> Result<SignerPem> {
        if let Some(stored) = self.broker.record(SPACE, KEY).await? {
            return Ok(stored);
        }
        let fresh =
            tokio::task::spawn_blocking(SignerPem::generate).await.map_err(failed)?.map_err(failed)?;
        // Another node may have been first, and then its key is used.
        let keep_first = |stored| match stored {
            Some(stored) => (None, stored),
            None => (Some((fresh.clone(), Timestamp::NEVER)), fresh),
        };
        self.broker.update_record(SPACE, KEY, keep_first).await
    }
}

fn failed(cause: impl std::error::Error + Send + Sync + 'static) -> Error {
    Code::Internal.because("The RSA signing key cannot be made or read.").caused_by(cause)
}
