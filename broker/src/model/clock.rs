//! Belfry's clock. It is the system's, except that a step is followed only once it has lasted.
//!
//! A step may be a fault that is soon corrected. Following it at once would expire subscriptions and delete
//! messages irreversibly, and leave future times in the log, which no later message may precede.
//!
//! PostgreSQL's clock is a cross-check. Belfry's clock takes a new time only when the system's and the
//! database's agree on it, and a node that starts while they do not takes the one that all nodes share. While
//! they disagree either may be wrong, so nothing is deleted by time, and a deadline must have passed by both.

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

/// What the database's clock adds to the uptime, once it has been read.
static DATABASE_OFFSET: AtomicI64 = AtomicI64::new(UNKNOWN);
const UNKNOWN: i64 = i64::MIN;

/// How far Belfry's clock is ahead of the earlier of the system's and the database's.
static LEAD: AtomicI64 = AtomicI64::new(0);

/// It includes time suspended, so resuming a machine does not look like a clock step.
#[cfg(target_os = "linux")]
fn uptime() -> Duration {
    rustix::time::clock_gettime(rustix::time::ClockId::Boottime).try_into().unwrap_or_default()
}

#[cfg(not(target_os = "linux"))]
fn uptime() -> Duration {
    static START: LazyLock<std::time::Instant> = LazyLock::new(std::time::Instant::now);
    START.elapsed()
}

/// All clocks at one moment.
pub(crate) struct ClockReading {
    pub system: Timestamp,
    pub own: Timestamp,
    pub database: Option<Timestamp>,
}

impl ClockReading {
    pub(crate) fn take() -> Self {
        let (own, uptime) = (OFFSET.load(Relaxed), uptime());
        let at = |offset| Timestamp::from_micros(offset) + uptime;
        let database = Some(DATABASE_OFFSET.load(Relaxed)).filter(|offset| *offset != UNKNOWN).map(at);
        Self { system: Timestamp::system(), own: at(own), database }
    }

    /// Whether the database's clock disagrees with this time.
    pub(crate) fn disputes(&self, time: Timestamp) -> bool {
        self.database.is_some_and(|database| database.since(time).max(time.since(database)) > MAX_CLOCK_SKEW)
    }

    /// Whether anything may be deleted, or expired permanently, because its time has come.
    pub(crate) fn is_trusted(&self) -> bool {
        !self.disputes(self.system) && !self.disputes(self.own)
    }

    fn note_lead(&self) {
        let lead = self.database.map(|database| self.own.since(database.min(self.system)));
        LEAD.store(lead.filter(|lead| *lead > CLOCK_TOLERANCE).map_or(0, micros), Relaxed);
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
        Self::take().note_lead();
    }
}

/// A reading of the database's clock, which advances with the uptime.
#[derive(Clone, Copy)]
pub(crate) struct DatabaseClock {
    offset: i64,
}

impl DatabaseClock {
    pub(crate) fn just_read(time: Timestamp) -> Self {
        Self { offset: (time - uptime()).micros() }
    }

    pub(crate) fn note(self) {
        DATABASE_OFFSET.store(self.offset, Relaxed);
        ClockReading::take().note_lead();
    }

    /// As [`Self::note`], for a node that is starting, and so has no earlier time of its own to preserve.
    pub(crate) fn start(self) {
        self.note();
        let reading = ClockReading::take();
        if reading.disputes(reading.own) {
            AGREED_AT.store(i64::MAX, Relaxed);
            OFFSET.store(self.offset, Relaxed);
            self.note();
        }
    }
}

pub(super) fn by_every_clock(now: Timestamp) -> Timestamp {
    Timestamp::from_micros(now.micros().saturating_sub(LEAD.load(Relaxed)))
}

pub(super) fn now() -> Timestamp {
    // This soon after a tick the clock cannot have stepped far, so the second clock need not be read.
    let system = Timestamp::system();
    if (0..micros(CLOCK_TOLERANCE) / 2).contains(&system.micros().saturating_sub(AGREED_AT.load(Relaxed))) {
        return system;
    }
    let reading = ClockReading::take();
    if reading.is_apart() { reading.own } else { reading.system }
}
