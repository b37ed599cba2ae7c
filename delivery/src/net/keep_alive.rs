//! The hosts to which connections are kept open between requests.
//!
//! The HTTP client limits idle connections only per host. Without a limit on hosts too, a fan-out to
//! very many hosts would keep a file descriptor for each.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::dial::DialPermits;
use super::tls::IDLE_TIMEOUT;

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct KeepAliveHosts {
    most: usize,
    dials_per_host: usize,
    hosts: Mutex<Hosts>,
}

#[derive(Default)]
struct Hosts {
    last_used: HashMap<Box<str>, (Instant, DialPermits)>,
    swept_at: Option<Instant>,
}

impl KeepAliveHosts {
    pub fn new(most: usize, dials_per_host: usize) -> Self {
        Self {
            most: most.max(1),
            dials_per_host: dials_per_host.clamp(1, Semaphore::MAX_PERMITS),
            hosts: Mutex::default(),
        }
    }

    /// None if no connection to this host may be kept.
    pub fn admit(&self, host: &str, now: Instant) -> Option<DialPermits> {
        let Hosts { last_used, swept_at } = &mut *self.hosts.lock();
        if let Some((time, permits)) = last_used.get_mut(host) {
            *time = now;
            return Some(permits.clone());
        }
        if last_used.len() >= self.most && swept_at.is_none_or(|time| now - time >= SWEEP_INTERVAL) {
            last_used.retain(|_, (time, _)| now - *time < IDLE_TIMEOUT);
            *swept_at = Some(now);
        }
        (last_used.len() < self.most).then(|| {
            let permits = DialPermits::new(Semaphore::new(self.dials_per_host));
            last_used.insert(host.into(), (now, permits.clone()));
            permits
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newcomer_gets_a_place_only_when_another_host_has_gone_quiet() {
        let (keep_alive, start) = (KeepAliveHosts::new(2, 1), Instant::now());
        assert_eq!(["a", "b", "c"].map(|host| keep_alive.admit(host, start).is_some()), [true, true, false]);
        assert!(keep_alive.admit("a", start + IDLE_TIMEOUT / 2).is_some());
        let later = start + IDLE_TIMEOUT;
        assert_eq!(["c", "b", "a"].map(|host| keep_alive.admit(host, later).is_some()), [true, false, true]);
    }
}
