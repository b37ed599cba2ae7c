//! The send window of one subscription, and its backoff when it fails. No I/O.
//!
//! The window starts at one, grows with each success and halves with each failure. After five
//! failures in a row only probes go out, so messages wait in the log and need no retry row each.
//!
//! A refusal is not such a failure. The endpoint is up, and the next message may suit it.

use std::time::Duration;

use belfry_broker::Health;
use tokio::time::Instant;

const FAILURES_BEFORE_PROBING: u32 = 5;
const SHORTEST_PROBE_WAIT: Duration = Duration::from_millis(50);
const FIRST_PROBE_WAIT: Duration = Duration::from_secs(1);
const LONGEST_PROBE_WAIT: Duration = Duration::from_secs(60);
const LONGEST_PAUSE: Duration = Duration::from_hours(24);
const MOST_FRESH_IN_A_PROBE: usize = 32;
/// An endpoint that refuses more messages than this, and takes none, is treated as down. Otherwise its
/// whole backlog would use up attempts, and be held in memory.
const MOST_REFUSED: usize = 1000;
/// Refusals move the window towards this size: enough to get past bad messages, and little load on an
/// endpoint that is in trouble.
const SIZE_WHILE_REFUSED: usize = 8;
/// A reply that takes longer than this still ties up the pool.
const PROMPT: Duration = Duration::from_secs(2);

/// What a send says about the endpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Signal {
    Success {
        took: Duration,
    },
    /// The endpoint itself answered with an error, which may be about these messages alone.
    Refusal {
        took: Duration,
        /// How many of the messages had not been tried before.
        first_tries: usize,
    },
    Failure {
        /// There was a reply, and it does not say that the peer is overloaded.
        answered: bool,
        asked_to_wait: Option<Duration>,
    },
    /// Nothing was sent, or the fault was the message's own.
    Nothing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Allowance {
    Sends(usize),
    /// One retry that is due, and this many fresh messages.
    Probe {
        fresh: usize,
    },
    NotBefore(Instant),
    /// Not until a send has finished.
    Full,
}

#[derive(Debug)]
pub(super) struct SendWindow {
    pub health: Health,
    size: usize,
    failures: u32,
    probes: u32,
    /// Doubles while probes are answered, to get through a run of bad messages.
    fresh: usize,
    not_before: Option<Instant>,
    /// The end of a pause that the endpoint asked for. Unlike the backoff, no success ends it.
    paused_until: Option<Instant>,
    /// How many different messages have been refused since the last success.
    refused: usize,
    fresh_turn: bool,
}

impl Default for SendWindow {
    fn default() -> Self {
        Self {
            health: Health::Untried,
            size: 1,
            failures: 0,
            probes: 0,
            fresh: 1,
            not_before: None,
            paused_until: None,
            refused: 0,
            fresh_turn: false,
        }
    }
}

impl SendWindow {
    fn is_probing(&self) -> bool {
        self.failures >= FAILURES_BEFORE_PROBING
    }

    /// Whether it would send sooner if it were forgotten.
    pub fn is_backing_off(&self) -> bool {
        self.failures > 0 || self.refused > 0
    }

    pub fn allowance(&self, in_flight: usize, most: usize, now: Instant) -> Allowance {
        let window = if self.is_probing() { 1 } else { self.size.min(most) };
        match self.not_before.max(self.paused_until) {
            _ if in_flight >= window => Allowance::Full,
            Some(time) if now < time => Allowance::NotBefore(time),
            _ if self.is_probing() => {
                Allowance::Probe { fresh: self.fresh.min(most.saturating_sub(1)).max(1) }
            }
            _ => Allowance::Sends(window - in_flight),
        }
    }

    /// Whether fresh messages go before due ones this time. They do after a refused retry, so that bad
    /// messages which are always due cannot fill the window.
    pub fn take_fresh_turn(&mut self) -> bool {
        std::mem::take(&mut self.fresh_turn)
    }

    pub fn probe_sent(&mut self) {
        self.probes = self.probes.saturating_add(1);
        // A probe that has room for only one message takes a due and a fresh one in turn.
        self.fresh_turn = self.probes.is_multiple_of(2);
        self.fresh = (self.fresh * 2).min(MOST_FRESH_IN_A_PROBE);
    }

    pub fn observe(&mut self, signal: Signal, most: usize, retry_delays: &[Duration], now: Instant) {
        match signal {
            Signal::Nothing => {}
            Signal::Success { took } => {
                self.health = if took <= PROMPT { Health::Healthy } else { Health::Degraded };
                (self.size, self.refused) = ((self.size + 1).min(most), 0);
                self.end_backoff();
            }
            Signal::Refusal { took, first_tries } => {
                self.refused = self.refused.saturating_add(first_tries);
                if self.refused > MOST_REFUSED {
                    return self.back_off(retry_delays, now);
                }
                if took > PROMPT {
                    self.health = Health::Degraded;
                }
                self.size = (self.size + 1).min(SIZE_WHILE_REFUSED).max(self.size / 2).min(most);
                self.fresh_turn |= first_tries == 0;
                self.end_backoff();
            }
            Signal::Failure { answered, asked_to_wait } => {
                if !answered {
                    self.fresh = 1;
                }
                if let Some(wait) = asked_to_wait {
                    self.pause(wait, now);
                }
                self.back_off(retry_delays, now);
            }
        }
    }

    pub fn pause(&mut self, wait: Duration, now: Instant) {
        self.paused_until = self.paused_until.max(Some(now + wait.min(LONGEST_PAUSE)));
    }

    fn back_off(&mut self, retry_delays: &[Duration], now: Instant) {
        self.health = Health::Degraded;
        self.size = (self.size / 2).max(1);
        self.failures = self.failures.saturating_add(1);
        let backoff = self.is_probing().then(|| self.probe_wait(retry_delays));
        let wait = backoff.map(|wait| now + wait.min(LONGEST_PROBE_WAIT));
        self.not_before = self.not_before.max(wait);
    }

    fn end_backoff(&mut self) {
        if self.is_probing() {
            self.not_before = None;
        }
        (self.failures, self.probes, self.fresh) = (0, 0, 1);
    }

    /// Doubles with each probe. A subscription that retries quickly is probed quickly too.
    fn probe_wait(&self, retry_delays: &[Duration]) -> Duration {
        let first = retry_delays
            .first()
            .map_or(FIRST_PROBE_WAIT, |d| (*d).clamp(SHORTEST_PROBE_WAIT, FIRST_PROBE_WAIT));
        let longest = retry_delays.iter().max().map_or(LONGEST_PROBE_WAIT, |d| (*d).max(FIRST_PROBE_WAIT));
        (first * 2_u32.pow(self.probes.min(12))).min(longest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DELAYS: &[Duration] = &[Duration::from_secs(5), Duration::from_secs(3600)];
    const DOWN: Signal = Signal::Failure { answered: false, asked_to_wait: None };
    const UP: Signal = Signal::Success { took: Duration::ZERO };

    #[test]
    fn the_window_grows_with_success_and_halves_with_failure() {
        let (mut window, now) = (SendWindow::default(), Instant::now());
        assert_eq!(window.allowance(1, 8, now), Allowance::Full);
        (0..20).for_each(|_| window.observe(UP, 8, DELAYS, now));
        assert_eq!((window.allowance(3, 8, now), window.health), (Allowance::Sends(5), Health::Healthy));
        window.observe(DOWN, 8, DELAYS, now);
        assert_eq!((window.allowance(0, 8, now), window.health), (Allowance::Sends(4), Health::Degraded));
    }

    #[test]
    fn five_failures_lead_to_probes_at_most_a_minute_apart_until_one_succeeds() {
        let (mut window, mut now) = (SendWindow::default(), Instant::now());
        (0..5).for_each(|_| window.observe(DOWN, 8, DELAYS, now));
        for seconds in [1, 2, 4, 8, 16, 32, 60, 60] {
            let next = now + Duration::from_secs(seconds);
            assert_eq!(window.allowance(0, 8, now), Allowance::NotBefore(next));
            now = next;
            assert_eq!(window.allowance(0, 8, now), Allowance::Probe { fresh: 1 });
            window.probe_sent();
            window.observe(DOWN, 8, DELAYS, now);
        }
        window.observe(UP, 8, DELAYS, now);
        assert_eq!(window.allowance(0, 8, now), Allowance::Sends(2));
    }

    #[test]
    fn a_pause_lasts_as_long_as_was_asked_whatever_becomes_of_other_sends() {
        let (mut window, now, wait) = (SendWindow::default(), Instant::now(), Duration::from_secs(900));
        window.observe(Signal::Failure { answered: false, asked_to_wait: Some(wait) }, 8, DELAYS, now);
        (0..5).for_each(|_| window.observe(DOWN, 8, DELAYS, now));
        window.observe(UP, 8, DELAYS, now);
        assert_eq!(window.allowance(0, 8, now + LONGEST_PROBE_WAIT), Allowance::NotBefore(now + wait));
        assert_eq!(window.allowance(0, 8, now + wait), Allowance::Sends(2));
    }

    #[test]
    fn probes_widen_while_the_endpoint_answers() {
        let (mut window, now) = (SendWindow::default(), Instant::now());
        let refused = Signal::Failure { answered: true, asked_to_wait: None };
        (0..5).for_each(|_| window.observe(refused, 64, DELAYS, now));
        for _ in 0..3 {
            window.probe_sent();
            window.observe(refused, 64, DELAYS, now);
        }
        assert_eq!(window.allowance(0, 64, now + LONGEST_PROBE_WAIT), Allowance::Probe { fresh: 8 });
    }

    #[test]
    fn refusals_cause_no_backoff_until_very_many_different_messages_were_refused() {
        let (mut window, now) = (SendWindow::default(), Instant::now());
        let refusal = |first_tries| Signal::Refusal { took: Duration::ZERO, first_tries };
        (0..64).for_each(|_| window.observe(UP, 64, DELAYS, now));
        (0..MOST_REFUSED).for_each(|_| window.observe(refusal(1), 64, DELAYS, now));
        assert!(!window.take_fresh_turn());
        (0..MOST_REFUSED).for_each(|_| window.observe(refusal(0), 64, DELAYS, now));
        assert!(window.take_fresh_turn() && !window.take_fresh_turn());
        assert_eq!((window.allowance(0, 64, now), window.health), (Allowance::Sends(8), Health::Healthy));

        (0..5).for_each(|_| window.observe(refusal(1), 64, DELAYS, now));
        assert_eq!(window.allowance(0, 64, now), Allowance::NotBefore(now + FIRST_PROBE_WAIT));
        assert_eq!(window.health, Health::Degraded);
    }

    #[test]
    fn a_refused_probe_shows_that_the_endpoint_is_back() {
        let (mut window, now) = (SendWindow::default(), Instant::now());
        (0..5).for_each(|_| window.observe(DOWN, 8, DELAYS, now));
        window.observe(Signal::Refusal { took: Duration::ZERO, first_tries: 1 }, 8, DELAYS, now);
        assert_eq!(window.allowance(0, 8, now), Allowance::Sends(2));
    }
}
