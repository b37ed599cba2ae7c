//! Limits on sends in flight, overall and per host. Waiting is first come, first served.
//!
//! Each limit is split by the health of the subscription. So endpoints that hang can use up their
//! own part, but not that of the healthy ones, even on the same host.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use belfry_broker::Health;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::outbound::Destination;

/// A worker with a wide enough window takes at least this many messages at a time, since taking them
/// singly costs more than waiting for permits with them. More would lengthen the queue for everyone.
const SMALLEST_TAKE: usize = 4;

/// A concurrency limit. Healthy endpoints get half; untried and degraded ones get a quarter each.
/// A limit of 2 has one part for healthy endpoints and one for the rest, and a limit of 1 is not split.
pub(super) struct SplitLimit {
    parts: [Semaphore; 3],
    last_part: usize,
}

impl SplitLimit {
    fn new(most: usize) -> Self {
        let quarter = (most / 4).max(1);
        let shares = [most.saturating_sub(2 * quarter).max(1), quarter, quarter];
        let parts = shares.map(|share| Semaphore::new(share.min(Semaphore::MAX_PERMITS)));
        Self { last_part: most.clamp(1, parts.len()) - 1, parts }
    }

    fn part(&self, health: Health) -> &Semaphore {
        let index = match health {
            Health::Healthy => 0,
            Health::Untried => 1,
            Health::Degraded => 2,
        };
        &self.parts[index.min(self.last_part)]
    }
}

pub(super) struct Limits {
    overall: Arc<SplitLimit>,
    per_host: usize,
    hosts: Mutex<HashMap<String, Weak<SplitLimit>>>,
}

/// The limits that one subscription's sends count against.
#[derive(Clone)]
pub(super) struct SendLimits {
    overall: Arc<SplitLimit>,
    /// `None` if the sends go through a provider, which has a capacity and a breaker of its own.
    host: Option<Arc<SplitLimit>>,
}

impl Limits {
    pub fn new(overall: usize, per_host: usize) -> Self {
        Self { overall: Arc::new(SplitLimit::new(overall)), per_host, hosts: Mutex::default() }
    }

    pub fn of(&self, Destination { to, queue, .. }: &Destination) -> SendLimits {
        if queue.is_some() {
            return SendLimits { overall: self.overall.clone(), host: None };
        }
        let name = match &to.url {
            Some(url) => url.authority(),
            None => to.subscription.transport.as_str(),
        };
        let mut hosts = self.hosts.lock();
        let host = hosts.get(name).and_then(Weak::upgrade).unwrap_or_else(|| {
            if hosts.len() == hosts.capacity() {
                hosts.retain(|_, host| host.strong_count() > 0);
            }
            let host = Arc::new(SplitLimit::new(self.per_host));
            hosts.insert(name.into(), Arc::downgrade(&host));
            host
        });
        SendLimits { overall: self.overall.clone(), host: Some(host) }
    }
}

impl SendLimits {
    /// The same for all that are sending to one host.
    pub fn host_key(&self) -> usize {
        self.host.as_ref().map_or(0, |host| Arc::as_ptr(host).addr())
    }

    /// Waits for the permits for one send. The host's comes first, so that waiting for a crowded host
    /// takes nothing from the others.
    pub async fn acquire(&self, health: Health) -> [Option<SemaphorePermit<'_>>; 2] {
        // The semaphores are never closed.
        match &self.host {
            Some(host) => {
                [host.part(health).acquire().await.ok(), self.overall.part(health).acquire().await.ok()]
            }
            // It holds a provider's permit, so it must not wait behind endpoints that hang.
            None => [None, self.overall.part(Health::Healthy).acquire().await.ok()],
        }
    }

    /// Waits until a permit is free, and returns how many messages to take.
    pub async fn available(&self, health: Health) -> usize {
        let Some(host) = &self.host else { return 1 };
        let free = || {
            let [host, overall] = [host, &self.overall].map(|limit| limit.part(health).available_permits());
            host.min(overall)
        };
        if free() == 0 {
            drop(self.acquire(health).await);
        }
        free().max(SMALLEST_TAKE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parts_add_up_to_the_limit_and_leave_nobody_out() {
        let all = [Health::Healthy, Health::Untried, Health::Degraded];
        for most in 1..=20 {
            let limit = SplitLimit::new(most);
            assert!(all.iter().all(|health| limit.part(*health).available_permits() > 0));
            let taken = all.map(|health| limit.part(health).forget_permits(most));
            assert_eq!(taken.iter().sum::<usize>(), most);
        }
    }
}
