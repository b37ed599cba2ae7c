//! The hosts to which connections are kept open between requests.
//!
//! The HTTP client bounds idle connections only by host. Without a bound on hosts too, a fan-out to
//! very many would keep a descriptor for each.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::transport::trust::IDLE_TIMEOUT;

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Regulars {
    most: usize,
    book: Mutex<Book>,
}

#[derive(Default)]
struct Book {
    last_used: HashMap<Box<str>, Instant>,
    swept_at: Option<Instant>,
}

impl Regulars {
    pub fn new(most: usize) -> Self {
        Self { most: most.max(1), book: Mutex::default() }
    }

    /// Whether a connection to this host may be kept.
    pub fn admit(&self, host: &str, now: Instant) -> bool {
        let Book { last_used, swept_at } = &mut *self.book.lock();
        if let Some(time) = last_used.get_mut(host) {
            *time = now;
            return true;
        }
        if last_used.len() >= self.most && swept_at.is_none_or(|time| now - time >= SWEEP_INTERVAL) {
            last_used.retain(|_, time| now - *time < IDLE_TIMEOUT);
            *swept_at = Some(now);
        }
        last_used.len() < self.most && last_used.insert(host.into(), now).is_none()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newcomer_gets_a_place_only_when_another_host_has_gone_quiet() {
        let (regulars, start) = (Regulars::new(2), Instant::now());
        assert_eq!(["a", "b", "c"].map(|host| regulars.admit(host, start)), [true, true, false]);
        assert!(regulars.admit("a", start + IDLE_TIMEOUT / 2));
        let later = start + IDLE_TIMEOUT;
        assert_eq!(["c", "b", "a"].map(|host| regulars.admit(host, later)), [true, false, true]);
    }
}
