//! This API's checks for [`crate::properties`].

use std::sync::LazyLock;

use aws_lc_rs::hmac;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use belfry_broker::Timestamp;
use regex::{Captures, Regex};
use serde_json::{Value, json};

use super::duration;
use super::jwt::{JwtRequirements, Token};
use super::template::Template;
use crate::properties::exact_nanos;
use crate::properties::kit::{edited, fields};

static CHANNEL: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"(?P<kind>room)-(?P<id>\d)").unwrap());

pub fn go_duration(input: &str) -> bool {
    const TERM: &str = r"([0-9]+\.?[0-9]*|\.[0-9]+)(ns|us|\u{b5}s|\u{3bc}s|ms|s|m|h)";
    static GRAMMAR: LazyLock<[Regex; 2]> =
        LazyLock::new(|| [&format!("^[+-]?(0|({TERM})+)$"), TERM].map(|text| Regex::new(text).unwrap()));
    let ([whole, term], parsed) = (&*GRAMMAR, duration::parse(input));
    if !whole.is_match(input) {
        assert_eq!(parsed, None);
        return false;
    }
    let terms = term.captures_iter(input).map(|term| exact_nanos(&term[1], &term[2]));
    let exact = terms.fold(0, u128::saturating_add);
    // Each term may be rounded: to a nanosecond, and to the precision of a float.
    let slack = input.len() as u128 * (1 + (exact >> 52));
    match parsed {
        Some(duration) if input.starts_with('-') => assert!(duration.is_zero()),
        Some(duration) => assert!(duration.as_nanos().abs_diff(exact) <= slack, "{duration:?}"),
        None => assert!(exact.saturating_add(slack) > i64::MAX as u128),
    }
    parsed.is_some()
}

pub fn channel_template(input: &str) -> bool {
    static PLACEHOLDER: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r"\{\{(?:\s*\.channel\.(id|kind)\s*\}\})?").unwrap());
    let well_formed = PLACEHOLDER.captures_iter(input).all(|found| found.get(1).is_some());
    let filled = Template::new(input, &CHANNEL).map(|it| it.fill(&CHANNEL.captures("room-7").unwrap()));
    let value = |found: &Captures| if &found[1] == "id" { "7" } else { "room" };
    assert_eq!(filled.ok(), well_formed.then(|| PLACEHOLDER.replace_all(input, value).into_owned()));
    well_formed
}

/// The input's lines are an edit of the token, and its claims. Returns true if the claims give access
/// to `room-7` at time 1000.
pub fn json_web_token(input: &str) -> bool {
    static REQUIREMENTS: LazyLock<JwtRequirements> = LazyLock::new(|| {
        let rule = json!({
            "issuers": ["us"], "keys": [{"algorithm": "HS256", "secret": "ours"}],
            "claims": {"room": ["{{.channel.id}}"]}, "leeway": 10,
        });
        JwtRequirements::new(&serde_json::from_value(rule).unwrap(), &CHANNEL).unwrap()
    });
    let opens = |token: &str| {
        let (channel, now) = (CHANNEL.captures("room-7").unwrap(), Timestamp::from_micros(1_000_000_000));
        Token::parse(token).is_some_and(|token| REQUIREMENTS.check(&token, &channel, now).is_ok())
    };
    let [edit, claims] = fields(input);
    let sign = |algorithm: &str, secret: &str| {
        let parts = [&json!({"alg": algorithm}).to_string(), claims];
        let signed = parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part)).join(".");
        let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), signed.as_bytes());
        format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(tag))
    };
    let claims: Value = serde_json::from_str(claims).unwrap_or_default();
    let time = |name, absent| claims.get(name).map_or(Some(absent), Value::as_f64);
    let entitled = claims["iss"] == "us"
        && [json!("7"), json!(7)].contains(&claims["room"])
        && time("exp", f64::MAX).is_some_and(|end| end > 990.0)
        && ["nbf", "iat"].iter().all(|name| time(name, 0.0).is_some_and(|start| start <= 1010.0));

    let token = sign("HS256", "ours");
    assert_eq!(opens(&token), entitled);
    assert!(!opens(&sign("HS256", "theirs")) && !opens(&sign("none", "ours")));
    let changed = edited(&token, edit);
    assert!(changed == token || !opens(&changed));
    entitled
}
