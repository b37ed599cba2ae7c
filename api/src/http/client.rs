//! The address that a request comes from.

use std::convert::Infallible;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::HeaderMap;
use axum::http::request::Parts;

use super::App;

/// The address at the other end of the connection. The server adds it to every request.
#[derive(Clone, Copy)]
pub(crate) struct Peer(pub IpAddr);

/// Extracts the client's address: the peer's or, behind a trusted proxy, the one that the proxy reports.
#[derive(Clone, Copy, Debug)]
pub struct Client(pub IpAddr);

impl Client {
    pub fn of(parts: &Parts, app: &App) -> Self {
        let peer = parts.extensions.get().map_or(Ipv4Addr::UNSPECIFIED.into(), |peer: &Peer| peer.0);
        let proxies = &app.settings.trusted_proxies;
        Self(behind_proxies(peer, &parts.headers, |address| proxies.iter().any(|net| net.contains(&address))))
    }
}

impl FromRequestParts<Arc<App>> for Client {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Infallible> {
        Ok(Self::of(parts, app))
    }
}

/// Each proxy appends the address that it saw, so only the end of the list can be trusted.
fn behind_proxies(peer: IpAddr, headers: &HeaderMap, trusts: impl Fn(IpAddr) -> bool) -> IpAddr {
    let mut client = peer.to_canonical();
    if !trusts(client) {
        return client;
    }
    let lines = headers.get_all("x-forwarded-for").into_iter().rev();
    for hop in lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b',')) {
        let hop = str::from_utf8(hop).unwrap_or_default().trim();
        match hop.parse().or_else(|_| hop.parse().map(|with_port: SocketAddr| with_port.ip())) {
            Ok(address) if trusts(client) => client = address.to_canonical(),
            _ => break,
        }
    }
    client
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_addresses_from_trusted_proxies_are_used() {
        let client = |peer: &str, forwarded: &str| {
            let mut headers = HeaderMap::new();
            headers.insert("x-forwarded-for", forwarded.parse().unwrap());
            behind_proxies(peer.parse().unwrap(), &headers, |address| address.is_loopback()).to_string()
        };
        assert_eq!(client("192.0.2.1", "192.0.2.9"), "192.0.2.1");
        assert_eq!(client("::ffff:127.0.0.1", "192.0.2.9, 192.0.2.2:80, 127.0.0.2"), "192.0.2.2");
        assert_eq!(client("127.0.0.1", "192.0.2.9, unknown"), "127.0.0.1");
    }
}
