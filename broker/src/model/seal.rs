//! Encryption at rest ("sealing"), and the small cryptographic helpers that the core shares.
//!
//! A sealed value is a version byte, a random 24-byte salt, and AES-256-GCM under HMAC-SHA256(key, salt). A
//! separate key per value avoids GCM's limit of 2^32 uses of one key. The context is authenticated, so a
//! value moved to another row cannot be decrypted.

use aes_gcm::aead::{Aead, KeyInit, Payload};
use aes_gcm::{Aes256Gcm, Nonce};
use aws_lc_rs::{constant_time, digest, hmac};

use crate::model::{Code, Error, Result};

const VERSION: u8 = 1;
const SALT: usize = 24;

#[derive(Clone)]
pub(crate) struct Sealer(hmac::Key);

impl Sealer {
    pub fn new(key: &[u8]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, key))
    }

    pub fn seal(&self, context: &[u8], plain: &[u8]) -> Result<Vec<u8>> {
        let salt: [u8; SALT] = rand::random();
        let payload = Payload { msg: plain, aad: context };
        let sealed = self
            .cipher(&salt)
            .and_then(|cipher| cipher.encrypt(&Nonce::default(), payload).ok())
            .ok_or_else(|| Code::Internal.because("Encryption failed."))?;
        Ok([&[VERSION], &salt[..], &sealed].concat())
    }

    pub fn open(&self, context: &[u8], sealed: &[u8]) -> Result<Vec<u8>> {
        let open = || {
            let (salt, msg) = sealed.strip_prefix(&[VERSION])?.split_at_checked(SALT)?;
            self.cipher(salt)?.decrypt(&Nonce::default(), Payload { msg, aad: context }).ok()
        };
        open().ok_or_else(|| Error::damaged("encrypted value"))
    }

    fn cipher(&self, salt: &[u8]) -> Option<Aes256Gcm> {
        Aes256Gcm::new_from_slice(hmac::sign(&self.0, salt).as_ref()).ok()
    }
}

/// SHA-256 of the parts, each with its length, in hex.
pub(crate) fn digest(parts: &[&str]) -> String {
    let mut context = digest::Context::new(&digest::SHA256);
    for part in parts {
        context.update(&(part.len() as u64).to_be_bytes());
        context.update(part.as_bytes());
    }
    hex::encode(context.finish())
}

/// Compares secrets in constant time.
pub fn same_secret(a: &[u8], b: &[u8]) -> bool {
    constant_time::verify_slices_are_equal(a, b).is_ok()
}

/// Letters and digits from the system's secure generator.
pub fn random_token(length: usize) -> String {
    use rand::distr::{Alphanumeric, SampleString};
    Alphanumeric.sample_string(&mut rand::rng(), length)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_opens_only_with_its_key_and_context() {
        let sealer = Sealer::new(&[1; 32]);
        let sealed = sealer.seal(b"row 1", b"secret").unwrap();
        assert_eq!(sealer.open(b"row 1", &sealed).unwrap(), b"secret");
        assert!(sealer.open(b"row 2", &sealed).is_err());
        assert!(Sealer::new(&[2; 32]).open(b"row 1", &sealed).is_err());
        assert!(sealer.open(b"row 1", &sealed[..10]).is_err());
    }
}
