//! Stops sending to an endpoint that is gone, or whose failure has lasted.

use std::time::Duration;

use belfry_broker::{Subscription, Taken, Timestamp, WhenGone};

use super::retry;
use super::send::Route;
use crate::context::Context;
use crate::request::Report;

/// Failures are one outage only if no quiet time between them is longer than `suspend_after` divided by
/// this. By default that is 30 hours, so a daily message is enough to show that an endpoint is dead.
const QUIET_DIVISOR: u32 = 4;

impl Route {
    /// Counts a failure against the endpoint. Returns when its outage began, if that has lasted long
    /// enough to suspend it.
    pub fn note_failure(&self, taken: &[Taken], now: Timestamp) -> Option<Timestamp> {
        let suspend_after = self.destination.to.context.settings.suspend_after;
        let delays = self.subscription().settings.retry_delays();
        let waiting = |one: &Taken| waiting_since(one.message.published_at, one.attempt, delays, self.since);
        let quiet_until = taken.iter().map(waiting).min().unwrap_or(now);
        self.cursor.forget_failures_before(quiet_until - suspend_after / QUIET_DIVISOR);
        Some(self.cursor.note_failure(now)).filter(|since| now.since(*since) >= suspend_after)
    }
}

/// Since when a message has been waiting for the endpoint. The time before this node was `sending_since`
/// counts only as far as the schedule would have waited anyway, because Belfry may have been down.
fn waiting_since(
    published_at: Timestamp,
    attempt: u32,
    delays: &[Duration],
    sending_since: Timestamp,
) -> Timestamp {
    let failed = attempt.saturating_sub(1).min(delays.len() as u32);
    published_at.max(sending_since - retry::wait_after(failed, delays, None, 1.0).unwrap_or_default())
}

/// Suspends or ends a subscription whose endpoint is gone, as its transport asks.
pub(super) async fn give_up(context: &Context, subscription: &Subscription, report: &Report) {
    let reason = format!("The endpoint is gone: {}.", report.error.as_deref().unwrap_or_default());
    if subscription.transport.spec().when_gone == WhenGone::Suspend {
        suspend(context, subscription, &reason).await;
    } else if let Err(error) = context.broker.end(subscription, &reason).await {
        tracing::warn!(%error, subscription = subscription.id.abridged(), "could not be ended");
    }
}

pub(super) async fn suspend_failing(
    context: &Context,
    subscription: &Subscription,
    since: Timestamp,
    last: &Report,
) {
    let error = last.error.as_deref().unwrap_or("no cause was given");
    suspend(context, subscription, &format!("Every send has failed since {since}. The last: {error}.")).await;
}

async fn suspend(context: &Context, subscription: &Subscription, reason: &str) {
    match context.broker.suspend(subscription, reason).await {
        Ok(()) => tracing::info!(subscription = subscription.id.abridged(), "suspended"),
        // The next failure leads here again.
        Err(error) => {
            tracing::warn!(%error, subscription = subscription.id.abridged(), "could not be suspended")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_without_a_sender_counts_only_as_far_as_the_schedule_reaches() {
        let at = |seconds| Timestamp::EPOCH + Duration::from_secs(seconds);
        let delays = [10, 100].map(Duration::from_secs);
        assert_eq!(waiting_since(at(2000), 1, &delays, at(1000)), at(2000));
        for (attempt, since) in [(1, 1000), (2, 988), (3, 880), (50, 880)] {
            assert_eq!(waiting_since(at(5), attempt, &delays, at(1000)), at(since), "attempt {attempt}");
        }
        assert_eq!(waiting_since(at(5), 2, &[], at(1000)), at(1000));
    }
}
