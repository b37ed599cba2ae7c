//! Reading credentials, and authenticating with a rate limit on failures.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::num::NonZeroU32;

use axum::http::HeaderMap;
use axum::http::header::AUTHORIZATION;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use belfry_broker::{Caller, Code, Error, Result};
use governor::clock::Clock;
use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter};

use super::App;
use super::Client;

/// How many failures one address may have in a burst. The allowance refills at one per second.
const FAILURE_BURST: NonZeroU32 = NonZeroU32::new(60).unwrap();

/// The token of `Authorization: Bearer`.
pub fn bearer(headers: &HeaderMap) -> Option<&str> {
    credentials(headers, "bearer")
}

/// The user name and password of `Authorization: Basic`.
pub fn basic(headers: &HeaderMap) -> Option<(String, String)> {
    let decoded = String::from_utf8(STANDARD.decode(credentials(headers, "basic")?).ok()?).ok()?;
    decoded.split_once(':').map(|(user, password)| (user.into(), password.into()))
}

fn credentials<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a str> {
    let (named, rest) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    named.eq_ignore_ascii_case(scheme).then(|| rest.trim())
}

/// Counts failures by address. Addresses are hashed into 65,536 slots, which bounds the memory.
/// Sharing a slot is harmless, since only requests that have already failed are refused.
pub(crate) struct Throttle {
    slots: DefaultKeyedRateLimiter<u16>,
    hasher: RandomState,
}

impl Default for Throttle {
    fn default() -> Self {
        let quota = Quota::per_second(NonZeroU32::MIN).allow_burst(FAILURE_BURST);
        Self { slots: RateLimiter::keyed(quota), hasher: RandomState::new() }
    }
}

impl Throttle {
    fn count(&self, address: IpAddr) -> Result<()> {
        let hash = match address {
            IpAddr::V4(address) => self.hasher.hash_one(address),
            // One IPv6 client has a whole /64.
            IpAddr::V6(address) => self.hasher.hash_one(address.to_bits() >> 64),
        };
        self.slots.check_key(&(hash as u16)).map_err(|refusal| {
            Code::RateLimited
                .because("Too many requests from this address had a key or token that is not valid.")
                .retry_after(refusal.wait_time_from(self.slots.clock().now()))
        })
    }
}

impl App {
    /// Accepts a key's `<id>.<secret>` or a subscription's token.
    pub async fn authenticate(&self, client: Client, token: &str) -> Result<Caller> {
        self.broker.authenticate(token).await.map_err(|error| self.throttled(client, error))
    }

    /// Authenticates a scheme that does not send the secret. `proves` gets the key's secret, and says
    /// whether the request was made with it.
    pub async fn authenticate_key(
        &self,
        client: Client,
        id: &str,
        proves: impl FnOnce(&str) -> bool,
    ) -> Result<Caller> {
        self.broker.authenticate_key(id, proves).await.map_err(|error| self.throttled(client, error))
    }

    /// Counts an `Unauthenticated` error against the client, and turns it into `RateLimited` once there
    /// have been too many. Other errors are returned unchanged. An API that checks credentials by
    /// itself must call this.
    pub fn throttled(&self, client: Client, error: Error) -> Error {
        match error.code {
            Code::Unauthenticated => self.throttle.count(client.0).err().unwrap_or(error),
            _ => error,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn authorization(value: &str) -> HeaderMap {
        HeaderMap::from_iter([(AUTHORIZATION, value.parse().unwrap())])
    }

    #[test]
    fn schemes_are_told_apart_in_any_letter_case() {
        assert_eq!(bearer(&authorization("bEARER  a.b")), Some("a.b"));
        assert_eq!(bearer(&authorization("Basic YTpiOmM=")), None);
        assert_eq!(basic(&authorization("basic YTpiOmM=")), Some(("a".into(), "b:c".into())));
        assert_eq!(basic(&authorization("Basic !")), None);
    }

    #[test]
    fn the_addresses_of_one_ipv6_network_share_their_failures() {
        let throttle = Throttle::default();
        let count = |host: u32| throttle.count(format!("2001:db8::{host:x}").parse().unwrap());
        assert!((0..60).all(|host| count(host).is_ok()));
        assert!((60..120).any(|host| count(host).is_err()));
    }
}
