//! Belfry's clock. It is the system's, except that a step is followed only once it has lasted.
//!
//! A step may be a fault that is soon put right. Followed at once, it would end leases and retention
//! for good, and leave times in the log that no later message may be before.

use std::sync::LazyLock;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::model::{Timestamp, micros};

/// Smaller steps are followed at once.
pub(crate) const CLOCK_TOLERANCE: Duration = Duration::from_secs(2);
/// How far the clocks of two nodes may differ. A stored time that is further in the future than this
/// means that the clock has gone back.
pub(crate) const MAX_CLOCK_SKEW: Duration = Duration::from_mins(1);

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
    static START: LazyLock<std::time::Instant> = LazyLock::new(std::time::Instant::now);
    START.elapsed()
}

/// Both clocks at one moment.
pub(crate) struct ClockReading {
    pub system: Timestamp,
    pub own: Timestamp,
}

impl ClockReading {
    pub(crate) fn take() -> Self {
        let own = Timestamp::from_micros(OFFSET.load(Relaxed)) + uptime();
        Self { system: Timestamp::system(), own }
    }

    pub(crate) fn is_apart(&self) -> bool {
        self.system.micros().abs_diff(self.own.micros()) > micros(CLOCK_TOLERANCE) as u64
    }

    /// While the two clocks agree, [`Timestamp::now`] reads only one of them.
    pub(crate) fn note_agreement(&self) {
        AGREED_AT.store(if self.is_apart() { i64::MAX } else { self.system.micros() }, Relaxed);
    }

    pub(crate) fn follow(&self) {
        OFFSET.fetch_add(self.system.micros() - self.own.micros(), Relaxed);
    }
}

pub(super) fn now() -> Timestamp {
    // This soon after a tick there is no room for a step, which spares reading the second clock.
    let system = Timestamp::system();
    if (0..micros(CLOCK_TOLERANCE) / 2).contains(&system.micros().saturating_sub(AGREED_AT.load(Relaxed))) {
        return system;
    }
    let reading = ClockReading::take();
    if reading.is_apart() { reading.own } else { reading.system }
}
