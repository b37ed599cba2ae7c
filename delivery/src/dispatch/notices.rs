//! Sends Belfry's own messages: confirmation requests, reminders and tests.

use std::sync::Arc;
use std::time::Duration;

use belfry_broker::{Attempt, Confirmation, Health, Notice, NoticeKind, Result, Timestamp};
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::{PAUSE_AFTER_FAULT, Shared, report_panic, retry, suspension};
use crate::crypto::standard_webhooks::check_challenge_response;
use crate::format::Formatter;
use crate::outbound::Destination;
use crate::request::{HttpOutcome, NoticeRequest, Verdict};

const MOST_AT_ONCE: usize = 4096;
const CLAIM_BATCH: usize = 64;
/// A notice that gets no permit in this time goes back in the queue, well before its claim expires.
const PERMIT_WAIT: Duration = Duration::from_secs(2);
/// A confirmation request may reach a webhook before its secret does, so it is soon repeated.
const WEBHOOK_REPEATS: [Duration; 5] = [
    Duration::from_millis(500),
    Duration::from_secs(2),
    Duration::from_secs(8),
    Duration::from_secs(30),
    Duration::from_secs(120),
];

pub(super) async fn run(shared: Arc<Shared>) {
    let broker = &shared.outbound.context.broker;
    let mut sending = JoinSet::new();
    loop {
        while let Some(ended) = sending.try_join_next() {
            report_panic(ended);
        }
        let next = async {
            if sending.len() >= MOST_AT_ONCE {
                sending.join_next().await.into_iter().for_each(report_panic);
            }
            broker.notice_due().await
        };
        let claimed = match shared.stopping.run_until_cancelled(next).await {
            None => break,
            Some(Ok(())) => broker.claim_notices(CLAIM_BATCH.min(MOST_AT_ONCE - sending.len())).await,
            Some(Err(error)) => Err(error),
        };
        match claimed {
            // Another node has them, and needs a moment to say so.
            Ok(notices) if notices.is_empty() => tokio::time::sleep(Duration::from_millis(5)).await,
            Ok(notices) => notices
                .into_iter()
                .for_each(|notice| drop(sending.spawn(send_and_record(shared.clone(), notice)))),
            Err(error) => {
                tracing::error!(%error, "notices could not be claimed; trying again");
                tokio::time::sleep(PAUSE_AFTER_FAULT).await;
            }
        }
    }
    while let Some(ended) = sending.join_next().await {
        report_panic(ended);
    }
}

/// What became of a claimed notice.
struct Outcome {
    attempts: Vec<Attempt>,
    /// Whether it may have reached its recipient.
    reached: bool,
    /// How long to wait before sending it again, if at all.
    again: Option<Duration>,
}

impl Outcome {
    fn untried(again: Option<Duration>) -> Self {
        Self { attempts: Vec::new(), reached: false, again }
    }
}

async fn send_and_record(shared: Arc<Shared>, notice: Notice) {
    let broker = &shared.outbound.context.broker;
    let Outcome { attempts, reached, again } = send_notice(&shared, &notice).await;
    let recorded = if reached {
        broker.finish_notice(&notice, &attempts, again).await
    } else {
        broker.return_notice(&notice, &attempts, again).await
    };
    if let Err(error) = recorded {
        tracing::warn!(%error, subscription = notice.subscription.id.abridged(), "a notice will be repeated");
    }
}

async fn send_notice(shared: &Shared, notice: &Notice) -> Outcome {
    let destination = Destination::new(&shared.outbound, notice.subscription.clone());
    if let Err(error) = destination.prepare().await {
        tracing::error!(%error, subscription = notice.subscription.id.abridged(), "a notice could not be prepared");
        return Outcome::untried(Some(PAUSE_AFTER_FAULT));
    }
    let limits = shared.limits.for_recipient(&destination.to);
    let waiting = tokio::time::timeout(PERMIT_WAIT, limits.acquire(Health::Untried));
    let Some(Ok(permits)) = shared.stopping.run_until_cancelled(waiting).await else {
        return Outcome::untried(Some(PERMIT_WAIT));
    };
    let formatter = destination.formatter.filter(|_| shared.outbound.context.broker.still_wants(notice));
    let Some((formatter, NoticeRequest { request, challenge })) =
        formatter.and_then(|formatter| Some((formatter, formatter.notice(&destination.to, notice)?)))
    else {
        return Outcome::untried(None);
    };
    let (started, time) = (Instant::now(), Timestamp::now());
    let outcome = destination.attempt(request).await;
    drop(permits);
    let report = &outcome.report;
    let attempts = retry::attempts(report, notice.id, None, started.elapsed(), time);
    if let Some(challenge) = challenge
        && let Err(error) = confirm_if_answered(shared, notice, &challenge, &outcome).await
    {
        tracing::warn!(%error, subscription = notice.subscription.id.abridged(), "a right challenge response was not taken");
    }
    if report.verdict == Verdict::Gone && notice.kind != NoticeKind::Confirm {
        suspension::give_up(&shared.outbound.context, &notice.subscription, report).await;
    }
    Outcome {
        attempts,
        reached: report.may_have_arrived(),
        again: next_wait(notice, formatter, report.verdict),
    }
}

async fn confirm_if_answered(
    shared: &Shared,
    notice: &Notice,
    challenge: &str,
    outcome: &HttpOutcome,
) -> Result<()> {
    let keys = notice.subscription.secrets.signing_keys(Timestamp::now());
    let response = outcome.headers.get("webhook-challenge-response").and_then(|value| value.to_str().ok());
    if outcome.report.is_delivered()
        && response.is_some_and(|response| check_challenge_response(&keys, challenge, response))
    {
        shared.outbound.context.broker.confirm(&notice.confirmation_link()).await?;
    }
    Ok(())
}

/// Confirming deletes the notice, so it is repeated only while the subscription is pending.
fn next_wait(notice: &Notice, formatter: &dyn Formatter, verdict: Verdict) -> Option<Duration> {
    let subscription = &notice.subscription;
    let repeats: &[Duration] = match (notice.kind, subscription.transport.spec().confirmation) {
        (NoticeKind::Test, _) => return None,
        (NoticeKind::Confirm, Confirmation::Challenge) if formatter.repeats_confirmation() => {
            &WEBHOOK_REPEATS
        }
        _ => &[],
    };
    match verdict {
        Verdict::Delivered => retry::wait_after(notice.attempt, repeats, None, rand::random()),
        Verdict::Retry { after } => {
            let delays = [repeats, subscription.settings.retry_delays()].concat();
            retry::wait_after(notice.attempt, &delays, after, rand::random())
        }
        Verdict::Rejected | Verdict::Gone => None,
    }
}
