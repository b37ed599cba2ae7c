//! This API's checks for [`crate::properties`].

use std::sync::LazyLock;

use aws_lc_rs::{digest, hmac};
use axum::http::Request;
use belfry_delivery::format::smn::topic_urn;
use regex::Regex;

use super::signature::Authorization;
use super::urn::{SubscriptionUrn, TopicUrn};
use crate::properties::kit::{edited, fields};

const DATE: &str = "20270105T100000Z";
const SCOPE: &str = "20270105/local/smn/sdk_request";

/// Returns true if the input is a topic's URN.
pub fn urns(input: &str) -> bool {
    static GRAMMAR: LazyLock<[Regex; 2]> = LazyLock::new(|| {
        let topic = r"^urn:smn:[^:]*:([^:]*):(\P{Cc}+)";
        ["$", ":([0-9a-fA-F]{32})$"].map(|end| Regex::new(&format!("{topic}{end}")).unwrap())
    });
    let [as_topic, as_subscription] = GRAMMAR.each_ref().map(|grammar| {
        let parts = grammar.captures(input).filter(|parts| parts[2].len() <= 255)?;
        Some((parts[1].to_owned(), parts[2].to_owned(), parts.get(3).map(|id| id.as_str().to_lowercase())))
    });
    let parts = |urn: &TopicUrn, id| (urn.project.clone(), urn.name.to_string(), id);
    let subscription = SubscriptionUrn::parse(input).ok();
    assert_eq!(subscription.map(|urn| parts(&urn.topic, Some(urn.id.hex()))), as_subscription);
    let topic = TopicUrn::parse(input).ok();
    assert_eq!(topic.as_ref().map(|urn| parts(urn, None)), as_topic);

    let Some(topic) = topic else { return false };
    assert_eq!(TopicUrn::parse(&topic_urn("elsewhere", &topic.project, &topic.name)).ok(), Some(topic));
    true
}

/// A request before any escaping.
#[derive(Clone)]
struct Plain<'a> {
    path: &'a str,
    query: Vec<(&'a str, &'a str)>,
    header: &'a str,
    body: &'a str,
}

/// The input's lines are the word `scoped` or anything else, an edit of `Authorization`, a path, a
/// query, a header's value and a body. Returns true if the edited header still verifies.
pub fn request_signature(input: &str) -> bool {
    let [form, edit, path, query, header, body] = fields(input);
    if input.len() > 4096 || header.contains(|c: char| c.is_ascii_control() && c != '\t') {
        return false;
    }
    let query = query.split('&').filter_map(|pair| pair.split_once('=')).collect();
    let request = Plain { path, query, header, body };
    let authorization = request.sign(form == "scoped");
    assert!(request.passes(&authorization, "secret") && !request.passes(&authorization, "another"));

    let longer = |text: &str| format!("{text}x");
    for other in [
        Plain { path: &longer(path), ..request.clone() },
        Plain { query: [&request.query[..], &[("a", "")]].concat(), ..request.clone() },
        Plain { header: &longer(header), ..request.clone() },
        Plain { body: &longer(body), ..request.clone() },
    ] {
        assert!(!other.passes(&authorization, "secret"));
    }
    let changed = edited(&authorization, edit);
    let passes = request.passes(&changed, "secret");
    let signature = authorization.rsplit_once('=').unwrap().1;
    assert!(!passes || changed.to_lowercase().contains(signature));
    passes
}

impl Plain<'_> {
    /// Signs as a client does: from the request's parts, without parsing a URL.
    fn sign(&self, scoped: bool) -> String {
        let escape =
            |text: &str| escape_but(text, |byte| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte));
        let path = format!("/{}", self.path).split('/').map(escape).collect::<Vec<_>>().join("/");
        let path = path.strip_suffix('/').unwrap_or(&path);
        let mut query = self.query.clone();
        query.sort();
        let query = join(query.into_iter(), escape);
        let header = match scoped {
            true => self.header.split_ascii_whitespace().collect::<Vec<_>>().join(" "),
            false => self.header.trim_ascii().into(),
        };
        let sha256 = |text: &str| hex::encode(digest::digest(&digest::SHA256, text.as_bytes()));
        let headers = format!("x-own:{header}\nx-sdk-date:{DATE}\n\nx-own;x-sdk-date");
        let request = sha256(&format!("POST\n{path}/\n{query}\n{headers}\n{}", sha256(self.body)));
        let mac = |key: Vec<u8>, text: &str| {
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), text.as_bytes()).as_ref().to_vec()
        };
        let (who, key, scope) = match scoped {
            true => (
                format!("Credential=AK/{SCOPE}"),
                SCOPE.split('/').fold("SDKsecret".into(), mac),
                format!("{SCOPE}\n"),
            ),
            false => ("Access=AK".into(), "secret".into(), String::new()),
        };
        let signature = hex::encode(mac(key, &format!("SDK-HMAC-SHA256\n{DATE}\n{scope}{request}")));
        format!("SDK-HMAC-SHA256 {who}, SignedHeaders=x-own;x-sdk-date, Signature={signature}")
    }

    /// Verifies the request in a different form from the signed one: more is escaped, and the query is
    /// reversed.
    fn passes(&self, authorization: &str, secret: &str) -> bool {
        let path = escape_but(self.path, |byte| b"/:".contains(&byte));
        let query = join(self.query.iter().copied().rev(), |text| escape_but(text, |byte| byte == b'/'));
        let request = Request::post(format!("/{path}?{query}"))
            .header("authorization", authorization)
            .header("x-own", self.header.as_bytes())
            .header("x-sdk-date", DATE);
        let Ok((parts, ())) = request.body(()).map(Request::into_parts) else { return false };
        Authorization::of(&parts.headers, "2027-01-05T10:00:00Z".parse().unwrap()).is_ok_and(|parsed| {
            parsed
                .text_to_sign(&parts, self.body.as_bytes())
                .is_ok_and(|text| parsed.is_signed_by(secret, &text))
        })
    }
}

fn escape_but(text: &str, kept: impl Fn(u8) -> bool) -> String {
    text.bytes()
        .map(|byte| if kept(byte) { char::from(byte).into() } else { format!("%{byte:02X}") })
        .collect()
}

fn join<'a>(pairs: impl Iterator<Item = (&'a str, &'a str)>, escape: impl Fn(&str) -> String) -> String {
    pairs.map(|(name, value)| format!("{}={}", escape(name), escape(value))).collect::<Vec<_>>().join("&")
}
