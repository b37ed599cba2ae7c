//! Deciding whether a JSON Web Token gives access to a channel. Revocation is checked in `access`.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use belfry_broker::Timestamp;
use belfry_config::JwtRule;
use regex::{Captures, Regex};
use serde_json::{Map, Value};

use super::signature::Key;
use super::template::Template;

const DEFAULT_LEEWAY: Duration = Duration::from_mins(5);

/// A well-formed token that has not been verified yet.
pub(super) struct Token<'a> {
    algorithm: String,
    signed: &'a str,
    signature: Vec<u8>,
    claims: Map<String, Value>,
}

impl<'a> Token<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let decode = |part: &str| BASE64_URL_SAFE_NO_PAD.decode(part).ok();
        let object = |part| serde_json::from_slice::<Map<String, Value>>(&decode(part)?).ok();
        let (signed, signature) = text.rsplit_once('.')?;
        let (header, claims) = signed.split_once('.')?;
        // `crit` names extensions that a reader must understand, and Belfry supports none.
        let header = object(header).filter(|header| !header.contains_key("crit"))?;
        let algorithm = header.get("alg")?.as_str()?.into();
        Some(Self { algorithm, signed, signature: decode(signature)?, claims: object(claims)? })
    }

    /// The id by which the token can be revoked.
    pub fn id(&self) -> Option<String> {
        self.text("jti")
    }

    /// Numbers and booleans are compared as text.
    fn text(&self, claim: &str) -> Option<String> {
        match self.claims.get(claim)? {
            Value::String(text) => Some(text.clone()),
            value @ (Value::Number(_) | Value::Bool(_)) => Some(value.to_string()),
            _ => None,
        }
    }

    /// Whether the time claim is absent, or is a number for which `holds` is true.
    fn time(&self, claim: &str, holds: impl Fn(f64) -> bool) -> bool {
        self.claims.get(claim).is_none_or(|time| time.as_f64().is_some_and(holds))
    }

    fn is_for(&self, audience: &str) -> bool {
        match self.claims.get("aud") {
            Some(Value::Array(audiences)) => audiences.iter().any(|one| one == audience),
            one => one.is_some_and(|one| one == audience),
        }
    }
}

/// What one rule requires of a token.
pub(super) struct JwtRequirements {
    keys: Vec<Key>,
    issuers: Vec<String>,
    audiences: Vec<String>,
    claims: Vec<(String, Vec<Template>)>,
    pub leeway: Duration,
}

impl JwtRequirements {
    pub fn new(rule: &JwtRule, pattern: &Regex) -> Result<Self, String> {
        if rule.issuers.is_empty() || rule.keys.is_empty() || rule.claims.values().any(Vec::is_empty) {
            return Err("`issuers`, `keys` and each of the `claims` must list at least one value".into());
        }
        let claims = rule.claims.iter().map(|(name, values)| {
            let values = values.iter().map(|value| Template::new(value, pattern));
            Ok((name.clone(), values.collect::<Result<_, String>>()?))
        });
        Ok(Self {
            keys: rule.keys.iter().map(Key::load).collect::<Result<_, _>>()?,
            issuers: rule.issuers.clone(),
            audiences: rule.audiences.clone(),
            claims: claims.collect::<Result<_, String>>()?,
            leeway: rule.leeway.map_or(DEFAULT_LEEWAY, |leeway| leeway.0),
        })
    }

    /// The error names the part of the token that is at fault.
    pub fn check(&self, token: &Token, channel: &Captures, now: Timestamp) -> Result<(), &str> {
        let seconds = |time: Timestamp| time.micros() as f64 / 1e6;
        let (earliest, latest) = (seconds(now - self.leeway), seconds(now + self.leeway));
        let signs = |key: &Key| key.verifies(&token.algorithm, token.signed.as_bytes(), &token.signature);
        let standard = [
            ("signature", self.keys.iter().any(signs)),
            ("iss", token.text("iss").is_some_and(|issuer| self.issuers.contains(&issuer))),
            ("aud", self.audiences.is_empty() || self.audiences.iter().any(|one| token.is_for(one))),
            ("exp", token.time("exp", |time| time > earliest)),
            ("nbf", token.time("nbf", |time| time <= latest)),
            ("iat", token.time("iat", |time| time <= latest)),
        ];
        let custom = self.claims.iter().map(|(name, allowed)| {
            (
                &**name,
                token.text(name).is_some_and(|value| allowed.iter().any(|one| one.fill(channel) == value)),
            )
        });
        standard.into_iter().chain(custom).find(|(_, holds)| !holds).map_or(Ok(()), |(part, _)| Err(part))
    }
}
