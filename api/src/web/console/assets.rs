//! The style, scripts and icon, which are compiled in.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::LazyLock;

use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};

const SCRIPT: &str = "text/javascript; charset=utf-8";
const ASSETS: [(&str, &str, &str); 4] = [
    ("console.css", "text/css; charset=utf-8", include_str!("../../../assets/console.css")),
    ("console.js", SCRIPT, include_str!("../../../assets/console.js")),
    ("charts.js", SCRIPT, include_str!("../../../assets/charts.js")),
    ("icon.svg", "image/svg+xml", include_str!("../../../assets/icon.svg")),
];

/// Pages put this hash in each asset's URL, so browsers can cache assets and still get new ones after
/// an upgrade.
pub(super) static VERSION: LazyLock<u64> = LazyLock::new(|| {
    let mut hasher = DefaultHasher::new();
    ASSETS.hash(&mut hasher);
    hasher.finish()
});

pub(super) fn reply(name: &str) -> Option<Response> {
    let (_, content_type, text) = ASSETS.into_iter().find(|asset| asset.0 == name)?;
    Some(([(CONTENT_TYPE, content_type), (CACHE_CONTROL, "max-age=86400")], text).into_response())
}
