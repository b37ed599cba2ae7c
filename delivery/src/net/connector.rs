//! Opens a connection to an origin that a user named: the guard, then TCP, then TLS.

use std::io;
use std::time::Duration;

use http::Uri;
use http::uri::Scheme;
use hyper_util::client::legacy::connect::HttpConnector;
use rustls::pki_types::ServerName;
use tokio_rustls::TlsConnector;
use tower::{BoxError, ServiceExt};

use super::CONNECT_TIMEOUT;
use super::connection::{Connection, Stream};
use super::guard::Guard;
use super::tls::TlsRoots;
use crate::request::{Target, root_cause};

/// A peer that has vanished is noticed by TCP's own probes, however long the send's timeout is.
const PROBE_INTERVAL: Duration = Duration::from_secs(15);
const PROBES: u32 = 3;

pub(super) struct Connector {
    guard: Guard,
    /// Tries each address of a name, and the other family too if the first is slow.
    tcp: HttpConnector<Guard>,
    /// Remembers sessions, to resume them.
    tls: TlsConnector,
}

impl Connector {
    pub fn new(guard: Guard, roots: &TlsRoots) -> Self {
        let mut tcp = HttpConnector::new_with_resolver(guard.clone());
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        tcp.set_keepalive(Some(PROBE_INTERVAL));
        tcp.set_keepalive_interval(Some(PROBE_INTERVAL));
        tcp.set_keepalive_retries(Some(PROBES));
        #[cfg(target_os = "linux")]
        tcp.set_tcp_user_timeout(Some(2 * PROBE_INTERVAL));
        Self { guard, tcp, tls: roots.tls_connector() }
    }

    /// The error is in words, and holds no more of the URL than its host.
    pub async fn connect(&self, target: &Target) -> Result<Box<Connection>, String> {
        let failed = |error: BoxError| format!("cannot connect: {}", root_cause(&*error));
        let origin = Uri::try_from(&target.origin[..]).map_err(|error| failed(error.into()))?;
        let host = origin.host().unwrap_or_default().trim_matches(['[', ']']);
        // A literal is not resolved, so the resolver cannot check it.
        if let Ok(address) = host.parse() {
            self.guard.check_address(address)?;
        }
        match tokio::time::timeout(CONNECT_TIMEOUT, self.open(&origin, host)).await {
            Ok(opened) => opened.map_err(failed),
            Err(_) => Err(failed(io::Error::from(io::ErrorKind::TimedOut).into())),
        }
    }

    async fn open(&self, origin: &Uri, host: &str) -> Result<Box<Connection>, BoxError> {
        let tcp = self.tcp.clone().oneshot(origin.clone()).await?.into_inner();
        let stream: Box<dyn Stream> = if origin.scheme() == Some(&Scheme::HTTP) {
            Box::new(tcp)
        } else {
            Box::new(self.tls.connect(ServerName::try_from(host.to_owned())?, tcp).await?)
        };
        Ok(Connection::over(stream).await?)
    }
}
