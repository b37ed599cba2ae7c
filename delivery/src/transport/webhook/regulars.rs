//! The hosts to which connections are kept open between requests.
//!
//! The HTTP client bounds idle connections only by host. Without a bound on hosts too, a fan-out to
//! very many would keep a descriptor for each.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::dialling::Turns;
use crate::transport::trust::IDLE_TIMEOUT;

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Regulars {
    most: usize,
    dials_a_host: usize,
    book: Mutex<Book>,
}

#[derive(Default)]
struct Book {
    last_used: HashMap<Box<str>, (Instant, Turns)>,
    swept_at: Option<Instant>,
}

impl Regulars {
    pub fn new(most: usize, dials_a_host: usize) -> Self {
        Self {
            most: most.max(1),
            dials_a_host: dials_a_host.clamp(1, Semaphore::MAX_PERMITS),
            book: Mutex::default(),
        }
    }

    /// None if no connection to this host may be kept.
    pub fn admit(&self, host: &str, now: Instant) -> Option<Turns> {
        let Book { last_used, swept_at } = &mut *self.book.lock();
        if let Some((time, turns)) = last_used.get_mut(host) {
            *time = now;
            return Some(turns.clone());
        }
        if last_used.len() >= self.most && swept_at.is_none_or(|time| now - time >= SWEEP_INTERVAL) {
            last_used.retain(|_, (time, _)| now - *time < IDLE_TIMEOUT);
            *swept_at = Some(now);
        }
        (last_used.len() < self.most).then(|| {
            let turns = Turns::new(Semaphore::new(self.dials_a_host));
            last_used.insert(host.into(), (now, turns.clone()));
            turns
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newcomer_gets_a_place_only_when_another_host_has_gone_quiet() {
        let (regulars, start) = (Regulars::new(2, 1), Instant::now());
        assert_eq!(["a", "b", "c"].map(|host| regulars.admit(host, start).is_some()), [true, true, false]);
        assert!(regulars.admit("a", start + IDLE_TIMEOUT / 2).is_some());
        let later = start + IDLE_TIMEOUT;
        assert_eq!(["c", "b", "a"].map(|host| regulars.admit(host, later).is_some()), [true, false, true]);
    }
}
