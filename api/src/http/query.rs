//! Reading single query parameters, for APIs that ignore unknown ones.

use axum::http::Uri;

/// The first value of `name`. An empty one counts as not given.
pub fn query_value(uri: &Uri, name: &str) -> Option<String> {
    let mut pairs = url::form_urlencoded::parse(uri.query()?.as_bytes());
    pairs.find(|(key, _)| key == name).map(|(_, value)| value.into_owned()).filter(|value| !value.is_empty())
}
