//! Web Push's message encryption (RFC 8291) and the server's identity, VAPID (RFC 8292).

use std::collections::HashMap;

use aes_gcm::{
    Aes128Gcm,
    aead::{Aead, KeyInit},
};
use aws_lc_rs::{
    agreement::{self, ECDH_P256, PrivateKey, UnparsedPublicKey},
    error::Unspecified,
    hkdf::{HKDF_SHA256, Salt},
    rand::SystemRandom,
    signature::{ECDSA_P256_SHA256_FIXED_SIGNING as ES256, EcdsaKeyPair, KeyPair},
};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64URL};
use parking_lot::Mutex;

/// The largest plaintext that fits in the 4,096 bytes that every push service accepts.
pub const MAX_PLAINTEXT: usize = 3993;
const RECORD_SIZE: u32 = 4096;
const LAST_RECORD: u8 = 2;
/// A token is used for an hour and valid for twelve, which leaves room for a wrong clock.
const TOKEN_USE: u64 = 3600;
const TOKEN_LIFE: u64 = 12 * 3600;
const MAX_TOKENS: usize = 256;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the key is not a valid P-256 key")]
pub struct BadKey;

impl From<Unspecified> for BadKey {
    fn from(_: Unspecified) -> Self {
        Self
    }
}

/// The `aes128gcm` body for a browser's `p256dh` and `auth`.
pub fn encrypt(p256dh: &[u8], auth: &[u8], plaintext: &[u8]) -> Result<Vec<u8>, BadKey> {
    encrypt_with(&PrivateKey::generate(&ECDH_P256)?, rand::random(), p256dh, auth, plaintext)
}

fn encrypt_with(
    ours: &PrivateKey,
    salt: [u8; 16],
    p256dh: &[u8],
    auth: &[u8],
    plaintext: &[u8],
) -> Result<Vec<u8>, BadKey> {
    let point = ours.compute_public_key()?;
    let point = point.as_ref();
    let theirs = UnparsedPublicKey::new(&ECDH_P256, p256dh);
    let material: [u8; 32] = agreement::agree(ours, theirs, BadKey, |secret| {
        derive(auth, secret, &[b"WebPush: info\0", p256dh, point])
    })?;
    let key: [u8; 16] = derive(&salt, &material, &[b"Content-Encoding: aes128gcm\0"])?;
    let nonce: [u8; 12] = derive(&salt, &material, &[b"Content-Encoding: nonce\0"])?;
    let record = [plaintext, &[LAST_RECORD]].concat();
    let sealed = Aes128Gcm::new(&key.into()).encrypt(&nonce.into(), record.as_slice()).or(Err(BadKey))?;
    Ok([&salt[..], &RECORD_SIZE.to_be_bytes(), &[point.len() as u8], point, &sealed].concat())
}

/// HKDF-SHA256 for up to one block, where a shorter output is a prefix of a longer one.
fn derive<const N: usize>(salt: &[u8], input: &[u8], info: &[&[u8]]) -> Result<[u8; N], BadKey> {
    let mut block = [0; 32];
    Salt::new(HKDF_SHA256, salt).extract(input).expand(info, HKDF_SHA256)?.fill(&mut block)?;
    Ok(std::array::from_fn(|index| block[index]))
}

/// The key by which push services know this server. Browsers subscribe to its public half.
pub struct Vapid {
    pair: EcdsaKeyPair,
    public_key: String,
    contact: String,
    /// By origin, each with the time when it was made.
    headers: Mutex<HashMap<String, (String, u64)>>,
}

impl Vapid {
    /// A new private key, as PKCS #8.
    pub fn generate() -> Result<Vec<u8>, BadKey> {
        Ok(EcdsaKeyPair::generate_pkcs8(&ES256, &SystemRandom::new())?.as_ref().into())
    }

    /// `contact` is a `mailto:` or `https:` URL of the operator.
    pub fn new(pkcs8: &[u8], contact: String) -> Result<Self, BadKey> {
        let pair = EcdsaKeyPair::from_pkcs8(&ES256, pkcs8).or(Err(BadKey))?;
        let public_key = BASE64URL.encode(pair.public_key());
        Ok(Self { pair, public_key, contact, headers: Mutex::default() })
    }

    /// A browser's `applicationServerKey`, in base64url.
    pub fn public_key(&self) -> &str {
        &self.public_key
    }

    /// The `Authorization` header for a push service's origin, at `now` in Unix seconds.
    pub fn authorization(&self, origin: &str, now: u64) -> Result<String, BadKey> {
        let mut headers = self.headers.lock();
        if let Some((header, made)) = headers.get(origin)
            && now.abs_diff(*made) < TOKEN_USE
        {
            return Ok(header.clone());
        }
        let claims = serde_json::json!({"aud": origin, "exp": now + TOKEN_LIFE, "sub": self.contact});
        let signed = [r#"{"typ":"JWT","alg":"ES256"}"#, &claims.to_string()]
            .map(|part| BASE64URL.encode(part))
            .join(".");
        let signature = BASE64URL.encode(self.pair.sign(&SystemRandom::new(), signed.as_bytes())?);
        let header = format!("vapid t={signed}.{signature}, k={}", self.public_key);
        if headers.len() >= MAX_TOKENS {
            headers.clear();
        }
        headers.insert(origin.into(), (header.clone(), now));
        Ok(header)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const P256DH: &str =
        "BCVxsr7N_eNgVRqvHtD0zTZsEc6-VV-JvLexhqUzORcxaOzi6-AYWXvTBHm4bjyPjs7Vd8pZGH6SRpkNtoIAiw4";

    fn bytes(text: &str) -> Vec<u8> {
        BASE64URL.decode(text).unwrap()
    }

    #[test]
    fn encrypts_the_example_of_rfc_8291() {
        let ours = bytes("yfWPiYE-n46HLnH0KqZOF1fJJU3MYrct3AELtAQ-oRw");
        let body = encrypt_with(
            &PrivateKey::from_private_key(&ECDH_P256, &ours).unwrap(),
            bytes("DGv6ra1nlYgDCS1FRnbzlw").try_into().unwrap(),
            &bytes(P256DH),
            &bytes("BTBZMqHH6r4Tts7J_aSIgg"),
            b"When I grow up, I want to be a watermelon",
        );
        assert_eq!(
            BASE64URL.encode(body.unwrap()),
            "DGv6ra1nlYgDCS1FRnbzlwAAEABBBP4z9KsN6nGRTbVYI_c7VJSPQTBtkgcy27mlmlMoZIIgDll6e3vCYLocInmYWAmS6Tlz\
             AC8wEqKK6PBru3jl7A_yl95bQpu6cVPTpK4Mqgkf1CXztLVBSt2Ks3oZwbuwXPXLWyouBWLVWGNWQexSgSxsj_Qulcy4a-fN"
        );
    }

    #[test]
    fn the_largest_message_fills_the_limit_and_a_point_off_the_curve_is_refused() {
        assert_eq!(encrypt(&bytes(P256DH), &[0; 16], &[0; MAX_PLAINTEXT]).unwrap().len(), 4096);
        assert_eq!(encrypt(&[4; 65], &[0; 16], b""), Err(BadKey));
    }

    #[test]
    fn a_token_serves_one_origin_for_an_hour() {
        let vapid = Vapid::new(&Vapid::generate().unwrap(), "mailto:a@example.com".into()).unwrap();
        let header = |origin, now| vapid.authorization(origin, now).unwrap();
        let first = header("https://a.example", 0);
        assert_eq!(header("https://a.example", 3599), first);
        assert_ne!(header("https://b.example", 0), first);
        assert_ne!(header("https://a.example", 3600), first);
    }
}
