//! Compact JWE with `dir` and `A256GCM`: `header..iv.ciphertext.tag`.

use std::{fmt, sync::LazyLock};

use aes_gcm::{
    Aes256Gcm,
    aead::{Aead, KeyInit, Payload},
};
use aws_lc_rs::digest;
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64URL};

#[cfg(any(target_arch = "x86_64", all(target_arch = "aarch64", target_feature = "neon")))]
static FAST_BASE64URL: LazyLock<base64::engine::Simd> =
    LazyLock::new(|| base64::engine::Simd::url_safe(base64::engine::general_purpose::NO_PAD));
#[cfg(not(any(target_arch = "x86_64", all(target_arch = "aarch64", target_feature = "neon"))))]
static FAST_BASE64URL: LazyLock<base64::engine::GeneralPurpose> = LazyLock::new(|| BASE64URL);

const IV_LENGTH: usize = 12;
const TAG_LENGTH: usize = 16;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum JweError {
    #[error("this is not a compact JWE with `dir` and `A256GCM`")]
    Malformed,
    #[error("the JWE was made with another key, or has been altered")]
    Unauthentic,
}

/// An encryption key, with its key schedule and header prepared once.
#[derive(Clone)]
pub struct JweKey {
    cipher: Aes256Gcm,
    kid: String,
    header: String,
}

impl JweKey {
    pub fn new(key: &[u8; 32]) -> Self {
        let kid = hex::encode(&digest::digest(&digest::SHA256, key).as_ref()[..8]);
        let header = BASE64URL.encode(format!(r#"{{"alg":"dir","enc":"A256GCM","kid":"{kid}"}}"#));
        Self { cipher: Aes256Gcm::new(key.into()), kid, header }
    }

    /// The first 8 bytes of the key's SHA-256, in hex.
    pub fn kid(&self) -> &str {
        &self.kid
    }

    pub fn seal(&self, plaintext: &[u8]) -> String {
        let mut jwe = String::with_capacity(self.sealed_length(plaintext));
        self.seal_onto(plaintext, &mut jwe);
        jwe
    }

    pub(crate) fn sealed_length(&self, plaintext: &[u8]) -> usize {
        self.header.len() + 42 + (4 * plaintext.len()).div_ceil(3)
    }

    pub(crate) fn seal_onto(&self, plaintext: &[u8], jwe: &mut String) {
        let iv: [u8; IV_LENGTH] = rand::random();
        let payload = Payload { msg: plaintext, aad: self.header.as_bytes() };
        let sealed = self.cipher.encrypt(&iv.into(), payload).expect("GCM refuses only inputs over 64 GiB");
        let (ciphertext, tag) = sealed.split_at(plaintext.len());
        jwe.push_str(&self.header);
        jwe.push('.');
        for part in [&iv[..], ciphertext, tag] {
            jwe.push('.');
            FAST_BASE64URL.encode_string(part, jwe);
        }
    }

    pub fn open(&self, jwe: &str) -> Result<Vec<u8>, JweError> {
        let parts: Vec<_> = jwe.trim().splitn(5, '.').collect();
        let [header, "", iv, ciphertext, tag] = parts[..] else {
            return Err(JweError::Malformed);
        };
        let decode = |part: &str| BASE64URL.decode(part).or(Err(JweError::Malformed));
        let fields: serde_json::Value =
            serde_json::from_slice(&decode(header)?).or(Err(JweError::Malformed))?;
        let iv: [u8; IV_LENGTH] = decode(iv)?.try_into().or(Err(JweError::Malformed))?;
        let tag = decode(tag)?;
        if fields["alg"] != "dir" || fields["enc"] != "A256GCM" || tag.len() != TAG_LENGTH {
            return Err(JweError::Malformed);
        }
        let sealed = [decode(ciphertext)?, tag].concat();
        let payload = Payload { msg: &sealed, aad: header.as_bytes() };
        self.cipher.decrypt(&iv.into(), payload).or(Err(JweError::Unauthentic))
    }
}

impl fmt::Debug for JweKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "JweKey({})", self.kid)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn opens_what_another_library_sealed() {
        // Made by jwcrypto.
        let jwe = "eyJhbGciOiJkaXIiLCJlbmMiOiJBMjU2R0NNIn0..npel3jb4i_wmEJSN.m9MAAg.OmcexYJ1MiL_1axIs6K7_Q";
        assert_eq!(JweKey::new(&[7; 32]).open(jwe).unwrap(), b"ring");
    }

    #[test]
    fn only_the_same_key_opens_an_unaltered_message() {
        let key = JweKey::new(&[0; 32]);
        assert_eq!(key.kid(), "66687aadf862bd77");
        let jwe = key.seal(b"ring");
        assert_ne!(jwe, key.seal(b"ring"));
        assert_eq!(key.open(&jwe).unwrap(), b"ring");

        let other = JweKey::new(&[1; 32]);
        assert_eq!(other.open(&jwe), Err(JweError::Unauthentic));
        let other_header = jwe.replace(&key.header, &other.header);
        assert_eq!(key.open(&other_header), Err(JweError::Unauthentic));
        for broken in ["", "....", &jwe[..jwe.len() - 2], &format!("{jwe}.")] {
            assert_eq!(key.open(broken), Err(JweError::Malformed));
        }
    }
}
