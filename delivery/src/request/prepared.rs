//! An HTTP request whose URL has been taken apart, which is done once for all sends to a subscription.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, HOST, USER_AGENT};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method};
use percent_encoding::percent_decode_str;
use url::{Position, Url};

pub(crate) const AGENT: HeaderValue = HeaderValue::from_static(concat!("Belfry/", env!("CARGO_PKG_VERSION")));
const ANY_TYPE: HeaderValue = HeaderValue::from_static("*/*");

/// The parts of an `http` or `https` URL, as they go on the wire.
pub(crate) struct Target {
    /// The scheme, host and port. Requests with the same origin share connections.
    pub origin: Bytes,
    host: HeaderValue,
    path: PathAndQuery,
    login: Option<HeaderValue>,
}

impl Target {
    /// `None` if HTTP cannot ask for this URL.
    pub fn of(url: &Url) -> Option<Arc<Self>> {
        if !matches!(url.scheme(), "http" | "https") {
            return None;
        }
        let text =
            Bytes::from([url.scheme(), "://", &url[Position::BeforeHost..Position::AfterQuery]].concat());
        let host_start = url.scheme().len() + "://".len();
        let path_start = host_start + url[Position::BeforeHost..Position::BeforePath].len();
        Some(Arc::new(Self {
            origin: text.slice(..path_start),
            host: HeaderValue::from_maybe_shared(text.slice(host_start..path_start)).ok()?,
            path: PathAndQuery::from_maybe_shared(text.slice(path_start..)).ok()?,
            login: basic_authentication(url),
        }))
    }
}

fn basic_authentication(url: &Url) -> Option<HeaderValue> {
    if url.username().is_empty() && url.password().is_none() {
        return None;
    }
    let login = format!("{}:{}", url.username(), url.password().unwrap_or_default());
    let login = BASE64_STANDARD.encode(percent_decode_str(&login).collect::<Vec<u8>>());
    let mut value = HeaderValue::try_from(format!("Basic {login}")).ok()?;
    value.set_sensitive(true);
    Some(value)
}

pub(crate) struct PreparedRequest {
    pub method: Method,
    pub target: Arc<Target>,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub timeout: Duration,
}

impl PreparedRequest {
    /// Moves the headers into a message. They win over the defaults, and over a login in the URL.
    pub fn take_message(&mut self) -> http::Request<Bytes> {
        let Target { host, path, login, .. } = &*self.target;
        let mut headers = std::mem::take(&mut self.headers);
        headers.entry(USER_AGENT).or_insert(AGENT);
        headers.entry(ACCEPT).or_insert(ANY_TYPE);
        headers.entry(HOST).or_insert_with(|| host.clone());
        if let Some(login) = login {
            headers.entry(AUTHORIZATION).or_insert_with(|| login.clone());
        }
        let mut message = http::Request::new(self.body.clone());
        *message.method_mut() = self.method.clone();
        *message.uri_mut() = path.clone().into();
        *message.headers_mut() = headers;
        message
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_split_without_its_login_fragment_or_default_port() {
        for (url, origin, host, path) in [
            ("https://a:b@Example.com:443?q=1#part", "https://example.com", "example.com", "/?q=1"),
            ("http://[::1]:8080/a b/`é?{x}`'", "http://[::1]:8080", "[::1]:8080", "/a%20b/%60%C3%A9?{x}`%27"),
            (
                "http://bücher.example:443//a",
                "http://xn--bcher-kva.example:443",
                "xn--bcher-kva.example:443",
                "//a",
            ),
        ] {
            let target = Target::of(&url.parse().unwrap()).unwrap();
            assert_eq!(target.origin, origin);
            assert_eq!(target.host, host);
            assert_eq!(target.path, path);
        }
        assert!(Target::of(&"ftp://example.com/".parse().unwrap()).is_none());
    }

    #[test]
    fn every_character_that_a_url_keeps_can_be_sent() {
        for character in (0..=255).map(char::from) {
            let url = format!("http://example.com/a{character}b?c{character}d").parse().unwrap();
            assert!(Target::of(&url).is_some(), "{url}");
        }
    }
}
