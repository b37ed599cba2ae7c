//! Choosing the type of a reply, and writing a reply in it.

use axum::http::header::{ACCEPT, CONTENT_TYPE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use serde::Serialize;

use super::error::{Refusal, Result};
use super::xml;

/// The media types offered for results and statistics.
pub(super) const DOCUMENT: &[&str] = &["application/json", "application/xml", "text/xml"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Media(pub &'static str);

impl Media {
    /// Picks the type in `offered` that the client prefers. In a tie, the first one wins.
    pub fn negotiate(headers: &HeaderMap, offered: &[&'static str]) -> Result<Self> {
        let lines = headers.get_all(ACCEPT).into_iter().filter_map(|line| line.to_str().ok());
        let mut ranges: Vec<_> = lines.flat_map(|line| line.split(',')).filter_map(parse_range).collect();
        if ranges.is_empty() {
            ranges.push(("*/*".into(), 1000));
        }
        let preference = |media: &str| {
            let fitting =
                ranges.iter().filter_map(|(range, weight)| Some((specificity(range, media)?, *weight)));
            fitting.max().map(|(specificity, weight)| (weight, specificity)).filter(|(weight, _)| *weight > 0)
        };
        let acceptable = offered.iter().rev().filter_map(|media| Some((preference(media)?, *media)));
        acceptable.max_by_key(|(preference, _)| *preference).map(|(_, media)| Self(media)).ok_or_else(|| {
            let text = format!("`Accept` must allow one of: {}.", offered.join(", "));
            Refusal::Http(StatusCode::NOT_ACCEPTABLE, text)
        })
    }

    pub fn is_xml(self) -> bool {
        self.0.ends_with("xml")
    }

    pub fn reply(self, text: String) -> Response {
        ([(CONTENT_TYPE, format!("{}; charset=utf-8", self.0))], text).into_response()
    }

    /// `value` as JSON, or as XML under the element `root`.
    pub fn document(self, root: &str, value: &impl Serialize) -> Response {
        let json = to_json(value);
        self.reply(if self.is_xml() { xml::document(root, &json) } else { json })
    }
}

pub(super) fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("replies are structs of text, numbers and checked JSON")
}

/// A media type without its parameters, in lower case.
pub(super) fn essence(media: &str) -> String {
    media.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

/// Returns the media range, and its weight in thousandths.
fn parse_range(text: &str) -> Option<(String, u16)> {
    let weight = text.split(';').find_map(|part| part.trim().strip_prefix("q=")?.parse::<f32>().ok());
    Some((essence(text), (weight.unwrap_or(1.0) * 1000.0) as u16)).filter(|(range, _)| !range.is_empty())
}

fn specificity(range: &str, media: &str) -> Option<u8> {
    match range.strip_suffix('*') {
        Some("*/") => Some(0),
        Some(kind) => media.starts_with(kind).then_some(1),
        None => (range == media).then_some(2),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn weights_count_first_and_then_how_closely_a_type_is_named() {
        for (accept, chosen) in [
            ("", Some("application/json")),
            ("*/*", Some("application/json")),
            ("*/*, TEXT/XML", Some("text/xml")),
            ("text/*", Some("text/xml")),
            ("application/json;q=0.2, application/xml; q=0.9", Some("application/xml")),
            ("application/json;q=0, */*", Some("application/xml")),
            ("text/html", None),
        ] {
            let headers = HeaderMap::from_iter([(ACCEPT, accept.parse().unwrap())]);
            assert_eq!(Media::negotiate(&headers, DOCUMENT).ok(), chosen.map(Media), "{accept}");
        }
    }
}
