//! Standard Webhooks signatures (`v1`, HMAC-SHA256) and the endpoint challenge.
//!
//! A key is the decoded bytes of a `whsec_` secret, and a time is Unix seconds.

use std::fmt::{Display, Write};

use aws_lc_rs::{constant_time::verify_slices_are_equal, hmac};
use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;

const TOLERANCE_SECONDS: u64 = 5 * 60;
const VERSION: &str = "v1,";

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum VerifyError {
    #[error("the timestamp is more than five minutes from this machine's clock")]
    Stale,
    #[error("no signature matches the secret")]
    Mismatch,
}

/// The value of `webhook-signature`: a signature for each key.
pub fn sign(keys: &[&[u8]], id: &str, timestamp: i64, body: &[u8]) -> String {
    let mut signed = Signed::new(keys, id, timestamp, body);
    signed.text.split_off(signed.signatures_start)
}

/// The values of `webhook-id`, `webhook-timestamp` and `webhook-signature`, which share one buffer.
pub(crate) fn headers(keys: &[&[u8]], id: impl Display, timestamp: i64, body: &[u8]) -> [Bytes; 3] {
    let Signed { text, id_end, signatures_start } = Signed::new(keys, id, timestamp, body);
    let text = Bytes::from(text);
    [text.slice(..id_end), text.slice(id_end + 1..signatures_start - 1), text.slice(signatures_start..)]
}

struct Signed {
    /// `{id}.{timestamp}.`, which is signed together with the body, and then the signatures.
    text: String,
    id_end: usize,
    signatures_start: usize,
}

impl Signed {
    fn new(keys: &[&[u8]], id: impl Display, timestamp: i64, body: &[u8]) -> Self {
        let mut text = String::with_capacity(64 + 48 * keys.len());
        write!(text, "{id}").expect("a string takes every write");
        let id_end = text.len();
        write!(text, ".{timestamp}.").expect("a string takes every write");
        let signatures_start = text.len();
        for key in keys {
            let mut mac = hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA256, key));
            mac.update(&text.as_bytes()[..signatures_start]);
            mac.update(body);
            if text.len() > signatures_start {
                text.push(' ');
            }
            text.push_str(VERSION);
            STANDARD.encode_string(mac.sign(), &mut text);
        }
        Self { text, id_end, signatures_start }
    }
}

/// Checks a received `webhook-signature` at the time `now`. One match under any key suffices.
pub fn verify(
    keys: &[&[u8]],
    id: &str,
    timestamp: i64,
    body: &[u8],
    header: &str,
    now: i64,
) -> Result<(), VerifyError> {
    if timestamp.abs_diff(now) > TOLERANCE_SECONDS {
        return Err(VerifyError::Stale);
    }
    sign(keys, id, timestamp, body)
        .split_whitespace()
        .any(|expected| header.split(' ').any(|given| same(expected, given)))
        .then_some(())
        .ok_or(VerifyError::Mismatch)
}

/// A fresh value for `webhook-challenge`.
pub fn new_challenge() -> String {
    STANDARD.encode(rand::random::<[u8; 32]>())
}

/// The `webhook-challenge-response` that a receiver holding `key` gives.
pub fn challenge_response(key: &[u8], challenge: &str) -> String {
    let mac = |key: &[u8], data: &[u8]| hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), data);
    let tag = mac(mac(key, b"wev-v1").as_ref(), challenge.as_bytes());
    format!("{VERSION}{}", STANDARD.encode(tag))
}

/// Whether `response` answers `challenge` under any of the keys.
pub fn check_challenge_response(keys: &[&[u8]], challenge: &str, response: &str) -> bool {
    keys.iter().any(|key| same(&challenge_response(key, challenge), response))
}

fn same(expected: &str, given: &str) -> bool {
    verify_slices_are_equal(expected.as_bytes(), given.as_bytes()).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: &str = "msg_p5jXN8AQM9LWM0D4loKWxJek";
    const TIME: i64 = 1614265330;
    const BODY: &[u8] = br#"{"test": 2432232314}"#;

    #[test]
    fn signs_as_the_reference_libraries_do() {
        let key = STANDARD.decode("MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw").unwrap();
        assert_eq!(sign(&[&key], ID, TIME, BODY), "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE=");
    }

    #[test]
    fn either_key_of_a_rotation_verifies_for_five_minutes() {
        let header = sign(&[b"old", b"new"], ID, TIME, BODY);
        assert_eq!(headers(&[b"old", b"new"], ID, TIME, BODY), [ID, "1614265330", &header]);
        let check = |key: &[u8], body: &[u8], now| verify(&[key], ID, TIME, body, &header, now);
        assert_eq!(check(b"old", BODY, TIME + 300), Ok(()));
        assert_eq!(check(b"new", BODY, TIME - 300), Ok(()));
        assert_eq!(check(b"new", BODY, TIME + 301), Err(VerifyError::Stale));
        assert_eq!(check(b"new", b"{}", TIME), Err(VerifyError::Mismatch));
        assert_eq!(check(b"other", BODY, TIME), Err(VerifyError::Mismatch));
        assert_eq!(verify(&[], ID, TIME, BODY, "", TIME), Err(VerifyError::Mismatch));
    }

    #[test]
    fn only_the_key_holder_answers_a_challenge() {
        let key = b"belfry-example-secret-32-bytes!!";
        let response = "v1,2wvNGCGMz+wBJ8TIsHz8jK5RDXAdZvb49eRt2wOIV+8=";
        assert_eq!(challenge_response(key, "ring-once"), response);
        assert!(check_challenge_response(&[b"old", key], "ring-once", response));
        assert!(!check_challenge_response(&[key], &new_challenge(), response));
        assert!(!check_challenge_response(&[key], "ring-once", "ring-once"));
    }
}
