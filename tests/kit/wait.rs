//! Waiting on conditions, with one generous deadline.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;

/// Only a failing test waits this long.
pub const DEADLINE: Duration = Duration::from_secs(90);

pub async fn within<T>(what: &str, future: impl Future<Output = T>) -> T {
    tokio::time::timeout(DEADLINE, future).await.unwrap_or_else(|_| panic!("timed out waiting for {what}"))
}

/// `eventually("the backlog to drain", async || sub.show().await["backlog"] == 0).await`
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    eventually_some(what, async || holds().await.then_some(())).await
}

pub async fn eventually_some<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    within(what, async {
        let mut interval = Duration::from_millis(5);
        loop {
            if let Some(found) = probe().await {
                return found;
            }
            tokio::time::sleep(interval).await;
            interval = (interval * 2).min(Duration::from_millis(100));
        }
    })
    .await
}

/// Sleeps, to let a deadline or a TTL run out, or to show that something does not happen. Use `eventually`
/// for anything that must happen.
pub async fn pause(seconds: f64) {
    tokio::time::sleep(Duration::from_secs_f64(seconds)).await
}

/// What a stand-in has seen, in order.
pub struct Journal<T>(Arc<Mutex<Vec<T>>>);

impl<T> Default for Journal<T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<T> Clone for Journal<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: Clone> Journal<T> {
    pub fn push(&self, entry: T) {
        self.0.lock().push(entry);
    }

    pub fn all(&self) -> Vec<T> {
        self.0.lock().clone()
    }

    pub fn matching(&self, wanted: impl Fn(&T) -> bool) -> Vec<T> {
        self.0.lock().iter().filter(|entry| wanted(entry)).cloned().collect()
    }

    /// Every wanted entry, once there are at least `count`.
    pub async fn wait(&self, count: usize, what: &str, wanted: impl Fn(&T) -> bool) -> Vec<T> {
        let enough = async || Some(self.matching(&wanted)).filter(|found| found.len() >= count);
        eventually_some(&format!("{count} {what}"), enough).await
    }
}
