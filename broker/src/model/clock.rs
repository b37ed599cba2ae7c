//! Belfry's clock. It is the system's, except that a step is followed only once it has lasted.
//!
//! A step may be a fault that is soon put right. Followed at once, it would end leases and retention
//! for good, and leave times in the log that no later message may be before.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::time::micros;
use crate::upkeep::{self, survive};
use crate::{Broker, Timestamp};

/// Smaller steps are followed at once.
const TOLERANCE: Duration = Duration::from_secs(2);
const TICK: Duration = Duration::from_millis(500);

/// What Belfry's clock adds to the uptime, in microseconds.
static OFFSET: LazyLock<AtomicI64> =
    LazyLock::new(|| AtomicI64::new(Timestamp::system().micros() - micros(uptime())));

/// The system's time at the last tick, if the two clocks agreed then.
static AGREED_AT: AtomicI64 = AtomicI64::new(i64::MAX);

/// It includes time asleep, so a machine that wakes has taken no step.
#[cfg(target_os = "linux")]
fn uptime() -> Duration {
    rustix::time::clock_gettime(rustix::time::ClockId::Boottime).try_into().unwrap_or_default()
}

#[cfg(not(target_os = "linux"))]
fn uptime() -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed()
}

/// Both clocks at one moment.
struct Reading {
    system: Timestamp,
    own: Timestamp,
}

impl Reading {
    fn take() -> Self {
        let own = Timestamp::from_micros(OFFSET.load(Relaxed)) + uptime();
        Self { system: Timestamp::system(), own }
    }

    fn is_apart(&self) -> bool {
        self.system.micros().abs_diff(self.own.micros()) > micros(TOLERANCE) as u64
    }

    fn follow(&self) {
        OFFSET.fetch_add(self.system.micros() - self.own.micros(), Relaxed);
    }
}

pub(crate) fn now() -> Timestamp {
    // This soon after a tick there is no room for a step, which spares reading the second clock.
    let system = Timestamp::system();
    if (0..micros(TOLERANCE) / 2).contains(&system.micros().saturating_sub(AGREED_AT.load(Relaxed))) {
        return system;
    }
    let reading = Reading::take();
    if reading.is_apart() { reading.own } else { reading.system }
}

impl Broker {
    /// From here on, a step of the system's clock is followed once it has lasted for `delay`.
    pub fn watch_clock(&self, delay: Duration) {
        upkeep::spawn(self, watch(self.clone(), delay));
    }

    /// Keeps waits from growing by the step that the clock has gone back.
    async fn rewind(&self, step: Duration) {
        self.0.catalog.cursors().iter().for_each(|cursor| cursor.rewind(step));
        survive("bringing notices forward", self.rewind_notices(step).await).await;
    }
}

async fn watch(broker: Broker, delay: Duration) {
    survive("looking for notices from the future", broker.rewind_notices_at_start().await).await;
    let mut apart_since: Option<(Instant, i64)> = None;
    loop {
        tokio::time::sleep(TICK).await;
        let reading @ Reading { system, own } = Reading::take();
        AGREED_AT.store(if reading.is_apart() { i64::MAX } else { system.micros() }, Relaxed);
        if !reading.is_apart() {
            reading.follow();
            if apart_since.take().is_some() {
                tracing::info!("the system's clock agrees with Belfry's again");
            }
            continue;
        }
        // A further step has its own wait.
        let step = system.micros() - own.micros();
        apart_since.take_if(|(_, known)| step.abs_diff(*known) > micros(TOLERANCE) as u64);
        let (since, _) = apart_since.get_or_insert_with(|| {
            tracing::warn!(%system, %own, ?delay, "the system's clock has stepped; Belfry follows if it lasts");
            (Instant::now(), step)
        });
        if since.elapsed() >= delay {
            reading.follow();
            apart_since = None;
            if system < own {
                broker.rewind(own.since(system)).await;
            }
            tracing::warn!(from = %own, to = %system, "Belfry's clock has followed the step");
        }
    }
}
