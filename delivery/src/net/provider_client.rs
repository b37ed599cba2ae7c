//! The HTTP client for the providers that the operator has set up.
//!
//! reqwest limits only how long a connection may be idle, so a busy one would stay with the old server
//! after a change in DNS. Here the whole pool is replaced at intervals. A request that is under way
//! finishes on its connection, which is then closed.

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::{ArcSwap, Guard};
use reqwest::{Client, ClientBuilder, Request, RequestBuilder, Response};
use tokio::time::Instant;
use url::Url;

use super::{MAX_AGE, MAX_HEADERS};

#[derive(Clone)]
pub(crate) struct HttpClient(Arc<Shared>);

struct Shared {
    pool: ArcSwap<Pool>,
    builder: Box<dyn Fn() -> ClientBuilder + Send + Sync>,
    /// Set once a reply could not be parsed, which may be for its number of headers.
    many_headers: AtomicBool,
}

struct Pool {
    client: Client,
    expires: Instant,
}

impl HttpClient {
    pub(super) fn new(builder: impl Fn() -> ClientBuilder + Send + Sync + 'static) -> reqwest::Result<Self> {
        let pool = Pool { client: lenient(builder()).build()?, expires: Instant::now() + MAX_AGE };
        let (pool, builder) = (ArcSwap::from_pointee(pool), Box::new(builder));
        Ok(Self(Arc::new(Shared { pool, builder, many_headers: AtomicBool::new(false) })))
    }

    /// The client to send one request with. It must not be kept.
    pub fn current(&self) -> Client {
        self.pool(Instant::now()).client.clone()
    }

    pub fn post(&self, url: Url) -> RequestBuilder {
        self.current().post(url)
    }

    /// The caller has read the clock already, so this takes no lock, allocation or system call.
    pub(super) fn execute(
        &self,
        request: Request,
        now: Instant,
    ) -> impl Future<Output = reqwest::Result<Response>> + use<> {
        self.pool(now).client.execute(request)
    }

    /// Makes room for more headers, if a lack of it can explain this error.
    pub(super) fn learn_from(&self, error: &reqwest::Error) {
        let mut causes = std::iter::successors(error.source(), |&cause| cause.source());
        if causes.any(|cause| cause.downcast_ref().is_some_and(hyper::Error::is_parse))
            && !self.0.many_headers.swap(true, Relaxed)
        {
            self.0.pool.store(self.successor(&self.0.pool.load(), Instant::now()));
        }
    }

    fn pool(&self, now: Instant) -> Guard<Arc<Pool>> {
        let pool = self.0.pool.load();
        if now < pool.expires {
            return pool;
        }
        self.0.pool.compare_and_swap(&*pool, self.successor(&pool, now));
        self.0.pool.load()
    }

    fn successor(&self, old: &Pool, now: Instant) -> Arc<Pool> {
        let mut builder = lenient((self.0.builder)());
        if self.0.many_headers.load(Relaxed) {
            builder = builder.http1_max_headers(MAX_HEADERS);
        }
        let client = builder.build().unwrap_or_else(|error| {
            tracing::warn!(%error, "the old HTTP connections are kept, as no new client can be made");
            old.client.clone()
        });
        Arc::new(Pool { client, expires: now + MAX_AGE })
    }
}

/// The status of a reply counts, however untidy its headers are (RFC 9112, 5.1 and 5.2).
fn lenient(builder: ClientBuilder) -> ClientBuilder {
    builder
        .http1_allow_obsolete_multiline_headers_in_responses(true)
        .http1_allow_spaces_after_header_name_in_responses(true)
        .http1_ignore_invalid_headers_in_responses(true)
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;
    use std::time::Duration;

    use parking_lot::Mutex;
    use reqwest::dns::{Addrs, Name, Resolve, Resolving};

    use super::*;
    use crate::net::TlsRoots;
    use crate::net::testing::Peer;

    #[derive(Clone)]
    struct Dns(Arc<Mutex<SocketAddr>>);

    impl Resolve for Dns {
        fn resolve(&self, _: Name) -> Resolving {
            let addresses: Addrs = Box::new([*self.0.lock()].into_iter());
            Box::pin(async { Ok(addresses) })
        }
    }

    #[tokio::test]
    async fn a_busy_client_follows_a_change_in_dns_and_finishes_what_it_has_begun() {
        let (old, new) = (Peer::http("200 OK", "old").await, Peer::http("200 OK", "new").await);
        let record = Arc::new(Mutex::new(old.address));
        let dns = Dns(record.clone());
        let roots = TlsRoots::load(None).unwrap();
        let client = roots.http_client(move |client| client.dns_resolver(dns.clone())).unwrap();
        let start = Instant::now();
        let get = |after| {
            let request = Request::new(http::Method::GET, "http://localhost/".parse().unwrap());
            client.execute(request, start + after)
        };
        let begun = get(Duration::ZERO).await.unwrap();
        assert_eq!(get(Duration::ZERO).await.unwrap().text().await.unwrap(), "old");

        *record.lock() = new.address;
        for _ in 0..10 {
            assert_eq!(get(MAX_AGE).await.unwrap().text().await.unwrap(), "new");
        }
        assert!(new.seen.lock().connections <= 3, "the new connections are kept too");
        assert_eq!(begun.text().await.unwrap(), "old");
    }
}
