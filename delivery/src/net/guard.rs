//! Keeps requests to addresses that users supply away from the operator's own network.
//!
//! A literal is checked before each dial. A name is checked by the resolver that the client
//! connects through, so there is no second lookup that could answer differently.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    task::{Context, Poll},
};

use belfry_config::Settings;
use futures_util::future::BoxFuture;
use hyper_util::client::legacy::connect::dns::Name;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use tower::{BoxError, Service};
use url::{Host, Url};

use super::resolver::Resolver;

const fn v4(octets: [u8; 4], prefix: u8) -> Ipv4Net {
    Ipv4Net::new_assert(Ipv4Addr::from_octets(octets), prefix)
}

const fn v6(first: u16, second: u16, prefix: u8) -> Ipv6Net {
    Ipv6Net::new_assert(Ipv6Addr::new(first, second, 0, 0, 0, 0, 0, 0), prefix)
}

const SPECIAL_V4: [Ipv4Net; 15] = [
    v4([0, 0, 0, 0], 8),        // this network
    v4([10, 0, 0, 0], 8),       // private
    v4([100, 64, 0, 0], 10),    // carrier-grade NAT
    v4([127, 0, 0, 0], 8),      // loopback
    v4([168, 63, 129, 16], 32), // Azure's host agent
    v4([169, 254, 0, 0], 16),   // link-local, and cloud metadata
    v4([172, 16, 0, 0], 12),    // private
    v4([192, 0, 0, 0], 24),     // protocol assignments
    v4([192, 0, 2, 0], 24),     // documentation
    v4([192, 88, 99, 0], 24),   // 6to4 relays
    v4([192, 168, 0, 0], 16),   // private
    v4([198, 18, 0, 0], 15),    // benchmarking
    v4([198, 51, 100, 0], 24),  // documentation
    v4([203, 0, 113, 0], 24),   // documentation
    v4([224, 0, 0, 0], 3),      // multicast, reserved, broadcast
];
const GLOBAL_V6: Ipv6Net = v6(0x2000, 0, 3);
const SPECIAL_V6: [Ipv6Net; 3] = [
    v6(0x2001, 0, 23),     // protocol assignments, Teredo among them
    v6(0x2001, 0xdb8, 32), // documentation
    v6(0x3fff, 0, 20),     // documentation
];
const NAT64: Ipv6Net = v6(0x64, 0xff9b, 96);
const SIX_TO_FOUR: Ipv6Net = v6(0x2002, 0, 16);

/// Does not say which address a name has: that would map the operator's network for a user.
#[derive(Debug, thiserror::Error)]
#[error("{0} is not a public address; the operator can allow its network in BELFRY_ALLOW_NETWORKS")]
pub(super) struct Forbidden(String);

#[derive(Clone)]
pub(super) struct Guard {
    allowed: Arc<[IpNet]>,
    loopback: bool,
    resolver: Arc<Resolver>,
}

impl Guard {
    pub fn new(settings: &Settings) -> Self {
        Self {
            allowed: settings.allow_networks.as_slice().into(),
            loopback: settings.dev,
            resolver: Resolver::of_the_system(),
        }
    }

    fn permits(&self, address: IpAddr) -> bool {
        let address = address.to_canonical();
        if (self.loopback && address.is_loopback())
            || self.allowed.iter().any(|network| network.contains(&address))
        {
            return true;
        }
        let embedded = |bits: u128| self.permits(Ipv4Addr::from_bits(bits as u32).into());
        match address {
            IpAddr::V4(ip) => !SPECIAL_V4.iter().any(|network| network.contains(&ip)),
            IpAddr::V6(ip) if NAT64.contains(&ip) => embedded(ip.to_bits()),
            IpAddr::V6(ip) if SIX_TO_FOUR.contains(&ip) => embedded(ip.to_bits() >> 80),
            IpAddr::V6(ip) => {
                GLOBAL_V6.contains(&ip) && !SPECIAL_V6.iter().any(|network| network.contains(&ip))
            }
        }
    }

    /// Checks all that can be checked without a lookup.
    pub fn check_literal(&self, url: &Url) -> Result<(), String> {
        let address: IpAddr = match (url.scheme(), url.host()) {
            ("http" | "https", Some(Host::Domain(_))) => return Ok(()),
            ("http" | "https", Some(Host::Ipv4(ip))) => ip.into(),
            ("http" | "https", Some(Host::Ipv6(ip))) => ip.into(),
            _ => return Err("the URL must start with https:// or http://".into()),
        };
        self.check_address(address)
    }

    pub fn check_address(&self, address: IpAddr) -> Result<(), String> {
        if self.permits(address) { Ok(()) } else { Err(Forbidden(address.to_string()).to_string()) }
    }

    /// The permitted addresses of a name. Fails with [`Forbidden`] if it has only others.
    pub async fn lookup(&self, name: &str) -> Result<Vec<SocketAddr>, BoxError> {
        let found = self.resolver.resolve(name).await?.into_iter();
        let permitted: Vec<_> = found.filter(|address| self.permits(address.ip())).collect();
        if permitted.is_empty() {
            return Err(Forbidden(name.into()).into());
        }
        Ok(permitted)
    }
}

/// The resolver that connections are made through.
impl Service<Name> for Guard {
    type Response = std::vec::IntoIter<SocketAddr>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: Name) -> Self::Future {
        let guard = self.clone();
        Box::pin(async move { Ok(guard.lookup(name.as_str()).await?.into_iter()) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_permits(settings: &Settings, expected: bool, hosts: &str) {
        for host in hosts.split_whitespace() {
            let url = format!("http://{host}/").parse().unwrap();
            assert_eq!(Guard::new(settings).check_literal(&url).is_ok(), expected, "{host}");
        }
    }

    #[test]
    fn only_public_addresses_pass_however_they_are_spelled() {
        let settings = Settings::default();
        assert_permits(
            &settings,
            false,
            "0.0.0.0 127.0.0.1 127.1 2130706433 0x7f.1 0177.0.0.1 10.0.0.1 100.100.100.200
             169.254.169.254 172.31.255.255 192.168.0.1 198.19.0.1 224.0.0.1 255.255.255.255
             [::] [::1] [::ffff:127.0.0.1] [::10.0.0.1] [::ffff:0:a00:1] [64:ff9b::a9fe:a9fe]
             [64:ff9b:1::1] [2002:a00:1::] [2001::1] [2001:db8::1] [fd00:ec2::254] [fe80::1] [ff02::1]",
        );
        assert_permits(
            &settings,
            true,
            "1.1.1.1 172.32.0.1 100.128.0.1 223.255.255.255 [2606:4700::1111] [::ffff:1.1.1.1]
             [64:ff9b::101:101] [2002:101:101::]",
        );
    }

    #[test]
    fn settings_open_only_what_they_name() {
        let allow_networks = vec!["10.1.0.0/16".parse().unwrap()];
        let settings = Settings { allow_networks, ..Settings::default() };
        assert_permits(&settings, true, "10.1.2.3 [::ffff:10.1.2.3]");
        assert_permits(&settings, false, "10.2.0.1 127.0.0.1");

        let settings = Settings { dev: true, ..Settings::default() };
        assert_permits(&settings, true, "127.0.0.1 [::1]");
        assert_permits(&settings, false, "10.1.2.3 0.0.0.0");
    }
}
