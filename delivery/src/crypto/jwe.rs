//! Compact JWE with `dir` and `A256GCM`: `header..iv.ciphertext.tag`.

use std::{fmt, sync::LazyLock};

use aes_gcm::{
    AesGcm,
    aead::{Aead, AeadInOut, KeyInit, Payload, consts::U12},
    aes::Aes256Enc,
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
const KID_LENGTH: usize = 16;
/// The header, with room for the key's id before its last two bytes.
const HEADER: [u8; 54] = *br#"{"alg":"dir","enc":"A256GCM","kid":"0000000000000000"}"#;
const KID_START: usize = HEADER.len() - 2 - KID_LENGTH;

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
    /// GCM runs AES only forwards, so half of the key schedule is enough.
    cipher: AesGcm<Aes256Enc, U12>,
    kid: [u8; KID_LENGTH],
    header: [u8; HEADER.len() / 3 * 4],
}

impl JweKey {
    pub fn new(key: &[u8; 32]) -> Self {
        let (mut kid, mut json, mut header) = ([0; KID_LENGTH], HEADER, [0; HEADER.len() / 3 * 4]);
        let hash = digest::digest(&digest::SHA256, key);
        hex::encode_to_slice(&hash.as_ref()[..KID_LENGTH / 2], &mut kid).expect("the lengths match");
        json[KID_START..][..KID_LENGTH].copy_from_slice(&kid);
        BASE64URL.encode_slice(json, &mut header).expect("the lengths match");
        Self { cipher: AesGcm::new(key.into()), kid, header }
    }

    /// The first 8 bytes of the key's SHA-256, in hex.
    pub fn kid(&self) -> &str {
        str::from_utf8(&self.kid).expect("hex is ASCII")
    }

    pub fn seal(&self, plaintext: &[u8]) -> String {
        let mut jwe = Vec::with_capacity(self.sealed_length(plaintext));
        self.seal_onto(plaintext, &mut jwe);
        String::from_utf8(jwe).expect("base64 is ASCII")
    }

    pub(crate) fn sealed_length(&self, plaintext: &[u8]) -> usize {
        self.header.len() + 42 + (4 * plaintext.len()).div_ceil(3)
    }

    pub(crate) fn seal_onto(&self, plaintext: &[u8], jwe: &mut Vec<u8>) {
        let iv: [u8; IV_LENGTH] = rand::random();
        let mut ciphertext = plaintext.to_vec();
        let tag =
            (self.cipher.encrypt_inout_detached(&iv.into(), &self.header, ciphertext.as_mut_slice().into()))
                .expect("GCM refuses only inputs over 64 GiB");
        jwe.extend_from_slice(&self.header);
        jwe.push(b'.');
        for part in [&iv[..], &ciphertext, &tag] {
            jwe.push(b'.');
            append_base64(part, jwe);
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

fn append_base64(bytes: &[u8], text: &mut Vec<u8>) {
    let start = text.len();
    text.resize(start + (4 * bytes.len()).div_ceil(3), 0);
    FAST_BASE64URL.encode_slice(bytes, &mut text[start..]).expect("there is room for it");
}

impl fmt::Debug for JweKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "JweKey({})", self.kid())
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
        let header = BASE64URL.decode(jwe.split('.').next().unwrap()).unwrap();
        assert_eq!(header, br#"{"alg":"dir","enc":"A256GCM","kid":"66687aadf862bd77"}"#);
        for length in 0..200 {
            let plaintext = vec![b'x'; length];
            let jwe = key.seal(&plaintext);
            assert_eq!(jwe.len(), key.sealed_length(&plaintext));
            assert_eq!(key.open(&jwe).unwrap(), plaintext);
        }
        assert_ne!(jwe, key.seal(b"ring"));
        assert_eq!(key.open(&jwe).unwrap(), b"ring");

        let other = JweKey::new(&[1; 32]);
        assert_eq!(other.open(&jwe), Err(JweError::Unauthentic));
        let other_header =
            jwe.replace(str::from_utf8(&key.header).unwrap(), str::from_utf8(&other.header).unwrap());
        assert_eq!(key.open(&other_header), Err(JweError::Unauthentic));
        for broken in ["", "....", &jwe[..jwe.len() - 2], &format!("{jwe}.")] {
            assert_eq!(key.open(broken), Err(JweError::Malformed));
        }
    }
}
