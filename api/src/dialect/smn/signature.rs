//! `SDK-HMAC-SHA256` request signatures, in the plain and the scoped form. This module does no I/O and
//! reads no clock.

use std::time::Duration;

use aws_lc_rs::{digest, hmac};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Uri};
use belfry_broker::{Code, Error, Result, Timestamp, same_secret};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

const SCHEME: &str = "SDK-HMAC-SHA256";
const MAX_SKEW: Duration = Duration::from_mins(15);
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// The parsed `Authorization` and `X-Sdk-Date` headers.
pub(super) struct Authorization<'a> {
    pub key_id: &'a str,
    /// `<day>/<region>/<service>/sdk_request`, in the scoped form.
    scope: Option<&'a str>,
    signed_headers: &'a str,
    signature: &'a str,
    date: &'a str,
}

fn refused(why: impl Into<String>) -> Error {
    Code::Unauthenticated.because(why)
}

impl<'a> Authorization<'a> {
    pub fn of(headers: &'a HeaderMap, now: Timestamp) -> Result<Self> {
        let header = |name| headers.get(name).and_then(|value| value.to_str().ok());
        let fields = header("authorization").and_then(|value| value.strip_prefix(SCHEME)?.strip_prefix(' '));
        let fields = fields.ok_or_else(|| refused("Sign the request with AK/SK, or send `X-Auth-Token`."))?;
        let field = |name: &str| {
            let found =
                fields.split(',').find_map(|field| field.trim().strip_prefix(name)?.strip_prefix('='));
            found.ok_or_else(|| refused(format!("The Authorization header has no `{name}`.")))
        };
        let date = header("x-sdk-date").unwrap_or_default();
        let time =
            parse_date(date).ok_or_else(|| refused("`X-Sdk-Date` must look like 20260102T030405Z."))?;
        if time.since(now).max(now.since(time)) > MAX_SKEW {
            return Err(refused(format!("`X-Sdk-Date` is over 15 minutes from the server's time, {now}.")));
        }
        let (key_id, scope) = match field("Credential") {
            Ok(credential) => match credential.split('/').collect::<Vec<_>>()[..] {
                [id, day, _, _, "sdk_request"] if date.get(..8) == Some(day) => {
                    (id, Some(&credential[id.len() + 1..]))
                }
                _ => return Err(refused("`Credential` must be <AK>/<day>/<region>/<service>/sdk_request.")),
            },
            Err(_) => (field("Access")?, None),
        };
        Ok(Self {
            key_id,
            scope,
            signed_headers: field("SignedHeaders")?,
            signature: field("Signature")?,
            date,
        })
    }

    /// The text that the client must have signed.
    pub fn text_to_sign(&self, request: &Parts, body: &[u8]) -> Result<String> {
        let (path, query) = (canonical_path(&request.uri), canonical_query(&request.uri));
        let mut canonical = format!("{}\n{path}\n{query}\n", request.method).into_bytes();
        let mut seen = std::collections::HashSet::new();
        for name in self.signed_headers.split(';') {
            // Otherwise a small request could make the server copy one header thousands of times.
            if !seen.insert(name.to_ascii_lowercase()) {
                return Err(refused("`SignedHeaders` names a header more than once."));
            }
            let value = request.headers.get(name).ok_or_else(|| refused("A signed header is missing."))?;
            let mut value = value.as_bytes().trim_ascii().to_vec();
            if self.scope.is_some() {
                let words = value.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
                value = words.collect::<Vec<_>>().join(&b' ');
            }
            canonical.extend([name.as_bytes(), b":", &value, b"\n"].concat());
        }
        // A digest in this header is not trusted. Only a signature over the body's real digest passes.
        let payload = match request.headers.get("x-sdk-content-sha256") {
            Some(input) if input == "UNSIGNED-PAYLOAD" && !body.is_empty() => "UNSIGNED-PAYLOAD".into(),
            _ => sha256(body),
        };
        canonical.extend(format!("\n{}\n{payload}", self.signed_headers).bytes());
        let scope = self.scope.map(|scope| format!("{scope}\n")).unwrap_or_default();
        Ok(format!("{SCHEME}\n{}\n{scope}{}", self.date, sha256(&canonical)))
    }

    pub fn is_signed_by(&self, secret: &str, text: &str) -> bool {
        let key = match self.scope {
            Some(scope) => {
                scope.split('/').fold(format!("SDK{secret}").into_bytes(), |key, part| mac(&key, part))
            }
            None => secret.into(),
        };
        hex::decode(self.signature).is_ok_and(|given| same_secret(&given, &mac(&key, text)))
    }
}

fn parse_date(date: &str) -> Option<Timestamp> {
    let part = |range| date.get::<std::ops::Range<usize>>(range).filter(|_| date.len() == 16);
    format!("{}-{}-{}:{}:{}", part(0..4)?, part(4..6)?, part(6..11)?, part(11..13)?, part(13..16)?)
        .parse()
        .ok()
}

fn canonical_path(uri: &Uri) -> String {
    let decoded: Vec<u8> = percent_decode_str(uri.path()).collect();
    let path = decoded.split(|byte| *byte == b'/').map(escape).collect::<Vec<_>>().join("/");
    if path.ends_with('/') { path } else { path + "/" }
}

fn canonical_query(uri: &Uri) -> String {
    let mut pairs: Vec<_> = url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()).collect();
    pairs.sort();
    let pairs =
        pairs.iter().map(|(name, value)| format!("{}={}", escape(name.as_bytes()), escape(value.as_bytes())));
    pairs.collect::<Vec<_>>().join("&")
}

fn escape(bytes: &[u8]) -> String {
    percent_encode(bytes, ESCAPED).to_string()
}

fn sha256(bytes: &[u8]) -> String {
    hex::encode(digest::digest(&digest::SHA256, bytes))
}

fn mac(key: &[u8], text: &str) -> Vec<u8> {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), text.as_bytes()).as_ref().into()
}

#[cfg(test)]
mod tests {
    use axum::http::Request;

    use super::*;

    #[test]
    fn a_signature_made_by_huaweis_sdk_holds_for_either_spelling_of_the_urn() {
        for urn in ["urn:smn:local:default:orders", "urn%3Asmn%3Alocal%3Adefault%3Aorders"] {
            let request = Request::post(format!("/v2/default/notifications/topics/{urn}/publish"))
                .header("content-type", "application/json;charset=utf-8")
                .header("host", "belfry.example:8080")
                .header("user-agent", "ua")
                .header("x-project-id", "default")
                .header("x-sdk-date", "20260102T030405Z")
                .header(
                    "authorization",
                    "SDK-HMAC-SHA256 Access=EXAMPLEAK, \
                     SignedHeaders=content-type;host;user-agent;x-project-id;x-sdk-date, \
                     Signature=64150d22e45a8148cfa5ecf4bafa60960ab7b943c46dc4634935bb4145ab795a",
                );
            let (parts, ()) = request.body(()).unwrap().into_parts();
            let at = |time: &str| {
                Authorization::of(&parts.headers, format!("2026-01-02T{time}Z").parse().unwrap())
            };
            let authorization = at("03:19:05").unwrap();
            let text = authorization.text_to_sign(&parts, br#"{"message": "hi"}"#).unwrap();
            assert!(
                authorization.is_signed_by("example-secret", &text)
                    && !authorization.is_signed_by("another", &text)
            );
            assert!(at("02:49:05").is_ok() && at("02:49:04").is_err() && at("03:19:06").is_err());
        }
    }
}
