//! What one provider's replies add up to: who is to blame for each, and when to slow down or stop.

use std::time::Duration;

use belfry_broker::{MessageId, SubscriptionId};
use tokio::time::Instant;

use super::breaker::{Breaker, FIRST_PROBE_WAIT};
use super::pace::Pace;
use super::refusals::{History, Refusals};
use super::{Lane, ProviderSpec, Rate};
use crate::request::{Report, RetryCause, Verdict};

/// The breaker opens after this many failures, or barring receipts, in a row.
const FAILURES_TO_OPEN: u32 = 3;
/// A provider that has a standby is left at its first failure that takes this long.
const STALLED: Duration = Duration::from_secs(5);
/// This many recipients in a row with the same reply show that it is the provider's, whatever it says. The
/// number doubles each time that they turn out to be bad addresses after all.
const ALIKE_TO_OPEN: u32 = 10;
const MOST_ALIKE_TO_OPEN: u32 = 640;
/// Two deferrals within this many accepted sends are a rate limit.
const DEFERRALS_WITHIN: u32 = 20;
/// A rate limit may hit one message twice by chance.
const DEFERRALS_PASSED_OVER: u32 = 3;
/// Deferrals are the usual way to set a pace. They count as a failure once they have lasted.
const LASTING: Duration = Duration::from_secs(60);
const LASTING_DEFERRALS: u32 = 8;
/// Receipts take some seconds to come.
const FIRST_WAIT_WHEN_BARRED: Duration = Duration::from_secs(10);

/// Who pays for a send that failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Blame {
    /// The report's verdict stands.
    Recipient,
    /// It uses up an attempt, but is no reason to suspend the subscription.
    Unknown,
    /// It uses up nothing. The provider has refused this message `refusals` times.
    Provider { refusals: u32 },
}

impl Blame {
    /// For a send that no provider has answered for.
    pub fn without_provider(report: &Report) -> Self {
        if report.operator_fault { Self::Unknown } else { Self::Recipient }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Judgement {
    pub blame: Blame,
    /// The operator should hear of it.
    pub is_failing: bool,
}

/// A send that has been let through.
#[derive(Clone, Copy, Debug)]
pub(super) struct Start {
    pub subscription: SubscriptionId,
    number: u64,
    epoch: u64,
    time: Instant,
}

pub(super) struct ProviderState {
    pub spec: ProviderSpec,
    pub breaker: Breaker,
    pub pace: Pace,
    pub refusals: Refusals,
    has_standby: bool,
    /// The counts below are of sends in a row to recipients whose last send had not been refused.
    failures: u32,
    deferrals: u32,
    alike: Alike,
    alike_to_open: u32,
    accepted_since_deferral: u32,
    barring_receipts: u32,
}

/// A run of replies that each name the recipient or the message, with one status.
#[derive(Default)]
struct Alike {
    status: Option<i32>,
    count: u32,
    last_message: Option<MessageId>,
}

impl ProviderState {
    pub fn new(spec: ProviderSpec, has_standby: bool, now: Instant) -> Self {
        Self {
            breaker: Breaker::default(),
            pace: Pace::new(spec.capacity.max(1), now),
            refusals: Refusals::default(),
            spec,
            has_standby,
            failures: 0,
            deferrals: 0,
            alike: Alike::default(),
            alike_to_open: ALIKE_TO_OPEN,
            accepted_since_deferral: u32::MAX,
            barring_receipts: 0,
        }
    }

    /// `share` is this node's part of the installation's sending, above 0 and up to 1.
    pub fn set_share(&mut self, share: f64) {
        self.pace.set_limit = self.spec.rate.map(|rate| match rate {
            Rate::PerInstallation(rate) => rate * share,
            Rate::PerNode(rate) => rate,
        });
    }

    /// While the breaker is open, the send is its probe.
    pub fn start(&mut self, subscription: SubscriptionId, queued_at: Instant, now: Instant) -> Start {
        self.breaker.set_probing(true);
        Start {
            subscription,
            number: self.pace.start(queued_at, now),
            epoch: self.breaker.epoch(),
            time: now,
        }
    }

    /// For a send that never reached the provider.
    pub fn cancel(&mut self, start: Start, now: Instant) {
        self.pace.cancel(start.number, now);
        if start.epoch == self.breaker.epoch() {
            self.breaker.set_probing(false);
        }
    }

    pub fn finish(
        &mut self,
        start: Start,
        lane: &Lane,
        message: MessageId,
        report: &Report,
        now: Instant,
    ) -> Judgement {
        if report.is_withdrawn() {
            self.cancel(start, now);
            return Judgement { blame: Blame::Provider { refusals: 0 }, is_failing: false };
        }
        let cause = report.retry_cause();
        let is_ours = !report.is_delivered() && cause.is_none() && report.status.is_none();
        if report.provider.is_none() || is_ours {
            self.cancel(start, now);
            return Judgement { blame: Blame::without_provider(report), is_failing: false };
        }
        self.pace.end(start.number, now);
        let is_current = start.epoch == self.breaker.epoch();
        if is_current {
            self.breaker.set_probing(false);
        }
        if report.is_delivered() || report.is_opt_out() {
            self.accepted(start, message, is_current, now);
            return Judgement { blame: Blame::Recipient, is_failing: false };
        }
        let is_fresh = self.refusals.is_fresh(start.subscription);
        let history = self.refusals.refused(start.subscription, message, report.status);
        let failure = Failure { report, history, is_fresh, is_current, took: now - start.time, now };
        let judgement = match cause {
            None | Some(RetryCause::AboutRecipient) => self.named(&failure, message),
            Some(RetryCause::TooManyConnections) if self.pace.use_fewer_connections() => {
                Judgement { blame: failure.blame_provider(), is_failing: false }
            }
            Some(RetryCause::Deferred | RetryCause::TooManyConnections) => self.deferred(&failure),
            Some(cause) => self.failed(&failure, cause),
        };
        let is_for_all =
            matches!(cause, Some(RetryCause::Unsent | RetryCause::Deferred | RetryCause::TooManyConnections));
        if is_current && !is_for_all {
            self.breaker.lane_refused(lane, now);
        }
        if let (Verdict::Retry { after: Some(pause) }, Blame::Provider { .. }) =
            (report.verdict, judgement.blame)
        {
            self.open(failure.error(), FIRST_PROBE_WAIT, now);
            self.breaker.pause_until(now + pause);
        }
        judgement
    }

    pub fn receipt(&mut self, barred: bool, now: Instant) {
        self.barring_receipts = if barred { self.barring_receipts.saturating_add(1) } else { 0 };
        if self.barring_receipts >= FAILURES_TO_OPEN {
            self.open("carriers refuse our account or sender", FIRST_WAIT_WHEN_BARRED, now);
        }
        self.breaker.set_barred(self.barring_receipts >= FAILURES_TO_OPEN);
    }

    fn accepted(&mut self, start: Start, message: MessageId, is_current: bool, now: Instant) {
        self.refusals.accepted(start.subscription, message);
        self.pace.accepted(now);
        if !is_current {
            return;
        }
        if self.alike.count >= self.alike_to_open {
            self.alike_to_open = (self.alike_to_open * 2).min(MOST_ALIKE_TO_OPEN);
        }
        (self.failures, self.deferrals, self.alike) = (0, 0, Alike::default());
        self.accepted_since_deferral = self.accepted_since_deferral.saturating_add(1);
        self.breaker.probe_passed(now);
    }

    /// A reply that names the recipient or the message.
    fn named(&mut self, failure: &Failure<'_>, message: MessageId) -> Judgement {
        let believed = Judgement { blame: Blame::Recipient, is_failing: false };
        if failure.history.passed_over > 0 && self.breaker.is_closed() {
            return believed;
        }
        if self.alike.status != failure.report.status {
            self.alike = Alike { status: failure.report.status, ..Alike::default() };
        }
        // One message that is too large gets the same reply for everyone.
        let is_same_message = self.alike.last_message.replace(message) == Some(message);
        if failure.is_fresh && !(is_same_message && failure.report.verdict == Verdict::Rejected) {
            self.alike.count += 1;
        }
        if self.alike.count >= self.alike_to_open {
            self.stop(failure, true);
            return Judgement { blame: failure.blame_provider(), is_failing: true };
        }
        if failure.is_current {
            self.failures = 0;
            self.breaker.probe_passed(failure.now);
        }
        believed
    }

    fn deferred(&mut self, failure: &Failure<'_>) -> Judgement {
        let (now, was_closed) = (failure.now, self.breaker.is_closed());
        if was_closed && failure.history.passed_over >= DEFERRALS_PASSED_OVER {
            return Judgement { blame: Blame::Unknown, is_failing: false };
        }
        self.deferrals += u32::from(failure.is_fresh);
        if self.deferrals >= FAILURES_TO_OPEN {
            self.pace.estimate.remove_floor();
        }
        if !was_closed {
            if failure.is_current {
                self.pace.estimate.stays_shut();
            }
            self.stop(failure, false);
        } else if failure.is_fresh && failure.is_current {
            let is_second = std::mem::take(&mut self.accepted_since_deferral) < DEFERRALS_WITHIN;
            let asks_for_pause = failure.report.verdict != Verdict::Retry { after: None };
            if is_second || asks_for_pause || self.pace.estimate.is_learning(now) {
                self.pace.estimate.slow_down(now);
                let two_sends =
                    self.pace.estimate.limit(now).map(|limit| Duration::from_secs_f64(2.0 / limit));
                let wait = two_sends.unwrap_or(FIRST_PROBE_WAIT);
                self.open(failure.error(), wait.clamp(FIRST_PROBE_WAIT / 20, FIRST_PROBE_WAIT), now);
            }
        }
        let is_failing = self.breaker.waited() >= LASTING || failure.history.count >= LASTING_DEFERRALS;
        Judgement { blame: failure.blame_provider(), is_failing }
    }

    fn failed(&mut self, failure: &Failure<'_>, cause: RetryCause) -> Judgement {
        let is_working = self.breaker.is_closed() && self.failures == 0;
        if cause == RetryCause::Refused && failure.history.passed_over > 0 && is_working {
            return Judgement { blame: Blame::Unknown, is_failing: false };
        }
        if failure.is_current && (failure.is_fresh || cause == RetryCause::Unsent) {
            self.failures = self.failures.saturating_add(1);
        }
        self.stop(
            failure,
            self.failures >= FAILURES_TO_OPEN || (self.has_standby && failure.took >= STALLED),
        );
        // Without a limit, a provider that takes messages but never answers would pass on copy after copy.
        let blame = if cause == RetryCause::Unanswered { Blame::Unknown } else { failure.blame_provider() };
        Judgement { blame, is_failing: true }
    }

    /// Counts a failed probe, or else opens the breaker if that is `due`.
    fn stop(&mut self, failure: &Failure<'_>, due: bool) {
        if !failure.is_current {
            return;
        }
        if !self.breaker.is_closed() {
            self.breaker.probe_failed(failure.error(), failure.is_fresh, failure.now);
        } else if due {
            self.open(failure.error(), FIRST_PROBE_WAIT, failure.now);
        }
    }

    fn open(&mut self, error: &str, first_wait: Duration, now: Instant) {
        self.breaker.open(error, first_wait, now);
        self.pace.restart_window();
    }
}

struct Failure<'a> {
    report: &'a Report,
    history: History,
    /// The last send to this recipient was not refused.
    is_fresh: bool,
    /// The breaker has neither opened nor closed since the send began.
    is_current: bool,
    took: Duration,
    now: Instant,
}

impl Failure<'_> {
    fn error(&self) -> &str {
        self.report.error.as_deref().unwrap_or_default()
    }

    fn blame_provider(&self) -> Blame {
        Blame::Provider { refusals: self.history.count }
    }
}
