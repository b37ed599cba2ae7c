//! Outgoing connections: the HTTP clients, the address guard, name lookups and TLS roots.

mod client;
mod connection;
mod connector;
mod flush;
mod guard;
mod pool;
mod provider_client;
mod reply;
mod resolver;
#[cfg(test)]
pub(crate) mod testing;
#[cfg(test)]
mod tests;
mod tls;

use std::time::Duration;

use percent_encoding::percent_decode_str;
use tokio::time::Instant;
use url::Url;

pub use self::client::HttpSender;
pub(crate) use self::provider_client::HttpClient;
pub(crate) use self::reply::{BodyWait, Reply};
pub(crate) use self::tls::TlsRoots;
pub use self::tls::tls_client_config;

/// How long an HTTP connection is kept for another request.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// No request starts on a connection that is older than this, so a busy one follows a change in DNS too.
const MAX_AGE: Duration = Duration::from_secs(60);
/// Also bounds a dial whose request has got another connection first, and no longer watches it.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
/// The most headers in a reply. hyper's own limit is 100.
pub(crate) const MAX_HEADERS: usize = 1000;

/// A timeout that the clock cannot hold counts as a year.
fn deadline(start: Instant, timeout: Duration) -> Instant {
    start + timeout.min(Duration::from_hours(365 * 24))
}

/// The decoded user name and password of a provider's URL.
pub(crate) fn login_of(url: &Url) -> Option<(String, String)> {
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    Some((decode(url.username()), decode(url.password()?)))
}

/// The host of a provider's URL, as a resolver takes it.
pub(crate) fn host_of(url: &Url) -> Option<&str> {
    let host = url.host_str()?.trim_matches(['[', ']']);
    (!host.is_empty()).then_some(host)
}
