//! The gateway's checks for [`crate::properties`].

use std::sync::LazyLock;

use regex::Regex;
use serde_json::{Value, json};

use super::frame::{Incoming, error_frame, frame};
use super::recovery::RecoveryToken;

/// The input is the text of a frame from a client.
pub fn gateway_frame(input: &str) -> bool {
    let (id, incoming) = Incoming::parse(input);
    // NUL bytes mean UTF-16, which the plain parser below does not support.
    if input.contains('\0') {
        return false;
    }
    let sent: Value =
        serde_json::from_str(input.strip_prefix('\u{feff}').unwrap_or(input)).unwrap_or_default();
    let (meta, sent_body) = (&sent[0], &sent[1]);
    assert_eq!(id, meta["messageId"]);
    let is_request =
        meta["type"] == "ClientRequest" && meta["method"].is_string() && meta["path"].is_string();
    match &incoming {
        Ok(Incoming::Heartbeat) => assert_eq!(meta["type"], "Heartbeat"),
        Ok(Incoming::Request { method, path, body }) => {
            assert!(is_request && body == sent_body);
            assert_eq!(*method, meta["method"].as_str().unwrap().to_ascii_uppercase());
            let query = meta["path"].as_str().unwrap().strip_prefix(path).unwrap();
            assert!(!path.contains('?') && (query.is_empty() || query.starts_with('?')));
        }
        Err(failure) => {
            assert!(!is_request && meta["type"] != "Heartbeat");
            let answer = read(error_frame(id.clone(), failure).to_text().unwrap());
            assert!(id.is_null() || answer[0]["messageId"] == read(&id.to_string()));
        }
    }
    let written = frame(meta, Some(&sent_body.to_string()));
    let written = written.to_text().unwrap();
    assert!(!written.contains(",--Boundary"));
    assert_eq!(read(written), read(&json!([meta, sent_body]).to_string()));
    incoming.is_ok()
}

/// Both sides of a comparison go through this, since reading a float may round it.
fn read(json: &str) -> Value {
    serde_json::from_str(json).unwrap()
}

/// The input is a `wsc` token.
pub fn bookmark(input: &str) -> bool {
    static GRAMMAR: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"^(([[:alnum:]]{1,64})-[[:alnum:]]{1,64})-\+?([0-9]+)(?:_[[:xdigit:]]{32})?$").unwrap()
    });
    let parts = |token: &RecoveryToken| (token.name(), token.login.clone(), token.position);
    let expected = GRAMMAR
        .captures(input)
        .and_then(|found| Some((found[1].into(), found[2].into(), found[3].parse().ok()?)));
    let parsed = RecoveryToken::parse(input);
    assert_eq!(parsed.as_ref().map(parts), expected);
    let again = parsed.and_then(|token| RecoveryToken::parse(&token.encode()));
    assert_eq!(again.as_ref().map(parts), expected);
    expected.is_some()
}
