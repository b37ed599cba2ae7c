//! One send: render, make the attempt, and tell the broker what came of it.

use std::sync::Arc;
use std::time::Duration;

use belfry_broker::{Cursor, Fate, Message, Subscription, Taken, Timestamp, Transport};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::limits::{Health, SendLimits};
use super::retry;
use super::window::Signal;
use crate::Outbound;
use crate::format::{Formatter, Recipient, RenderError, Request};
use crate::transport::{HttpOutcome, Report, Verdict};

/// All that the sends of one lane share, until the subscription changes.
pub(super) struct Route {
    pub cursor: Arc<Cursor>,
    pub to: Recipient,
    pub limits: SendLimits,
    pub stopping: CancellationToken,
}

impl Route {
    /// Sends the messages as one parcel, and reports on every one of them.
    pub async fn send(self: Arc<Self>, mut taken: Vec<Taken>, health: Health) -> Signal {
        if let Err(error) = self.to.prepare().await {
            tracing::error!(%error, subscription = self.to.subscription.id.abridged(), "a send could not be prepared");
            taken.into_iter().for_each(|taken| self.cursor.report(taken, Fate::Untried));
            return Signal::Failure { answered: false, asked_to_wait: Some(super::PAUSE_AFTER_FAULT) };
        }
        let room = self.limits.enter(health).await;
        // Much may have changed while this waited, so it is all checked at the moment of sending.
        let time = Timestamp::now();
        let current = !self.stopping.is_cancelled()
            && self.cursor.active().is_some_and(|now| Arc::ptr_eq(&now, &self.to.subscription));
        let stale = |taken: &mut Taken| {
            !current
                || taken.message.expires_at().is_some_and(|end| end <= time)
                || !self.cursor.still_holds(taken)
        };
        taken.extract_if(.., stale).for_each(|taken| self.cursor.report(taken, Fate::Untried));
        let started = Instant::now();
        let report = match self.to.formatter {
            Some(formatter) => {
                let Some(request) = self.render(formatter, &mut taken) else { return Signal::Nothing };
                attempt(&self.to, formatter, request).await.report
            }
            None => Report::operator_fault("this version does not know the subscription's format"),
        };
        drop(room);
        let took = started.elapsed();
        // An SMS or email that is repeated annoys and costs, so each is recorded and saved at once.
        let save_each_send = matches!(self.to.subscription.transport, Transport::Email | Transport::Sms);
        self.settle(taken, &report, save_each_send, took, time);
        if report.is_delivered() {
            self.cursor.forget_failures();
        } else {
            Box::pin(self.suspend_if_failing(&report)).await;
        }
        if save_each_send && let Err(error) = Box::pin(self.cursor.save()).await {
            tracing::warn!(%error, subscription = self.to.subscription.id.abridged(), "a sent message is not saved yet");
        }
        retry::signal(&report, took)
    }

    /// The parcel for those of `taken` that the format can carry. The others become dead letters.
    fn render(&self, formatter: &dyn Formatter, taken: &mut Vec<Taken>) -> Option<Request> {
        let render = |taken: &[Taken]| match taken {
            [one] => formatter.messages(&self.to, std::slice::from_ref(&one.message)),
            many => formatter
                .messages(&self.to, &many.iter().map(|t| t.message.clone()).collect::<Vec<Arc<Message>>>()),
        };
        if taken.is_empty() {
            return None;
        }
        if let Ok(request) = render(taken) {
            return Some(request);
        }
        for one in std::mem::take(taken) {
            match render(std::slice::from_ref(&one)) {
                Ok(_) => taken.push(one),
                Err(error) => self.dead_letter(one, error),
            }
        }
        if taken.is_empty() {
            return None;
        }
        render(taken)
            .map_err(|error| taken.drain(..).for_each(|one| self.dead_letter(one, error.clone())))
            .ok()
    }

    fn dead_letter(&self, taken: Taken, RenderError { cause, detail }: RenderError) {
        self.to.outbound.metrics.dead_lettered(cause);
        self.cursor.report(taken, Fate::Dead { cause, detail });
    }

    fn settle(
        &self,
        taken: Vec<Taken>,
        report: &Report,
        save_each_send: bool,
        took: Duration,
        time: Timestamp,
    ) {
        let (metrics, now) = (&self.to.outbound.metrics, Timestamp::now());
        let jitter = if report.is_delivered() { 0.0 } else { rand::random() };
        for (index, taken) in taken.into_iter().enumerate() {
            let message = &taken.message;
            // A success after failures has a row too, to end their story. A batch has one row.
            if index == 0 && (save_each_send || !report.is_delivered() || taken.attempt > 1) {
                let rows = retry::attempts(report, message.id, Some(message.position), took, time);
                rows.into_iter().for_each(|row| self.cursor.record(row));
            }
            let settings = &self.to.subscription.settings;
            let delays = settings.retry_delays();
            let last = if settings.retry_forever { delays.len() as u32 } else { u32::MAX };
            let disposition = retry::disposition(report, taken.attempt.min(last), delays, now, jitter);
            match &disposition {
                Fate::Delivered => metrics.arrived(now.since(message.published_at)),
                Fate::Dead { cause, .. } => metrics.dead_lettered(cause),
                Fate::Retry(_) | Fate::Untried => {}
            }
            self.cursor.report(taken, disposition);
        }
    }

    async fn suspend_if_failing(&self, report: &Report) {
        let (outbound, now) = (&self.to.outbound, Timestamp::now());
        let error = report.error.as_deref().unwrap_or("no cause was given");
        let reason = match report.verdict {
            Verdict::Gone => return give_up(outbound, &self.to.subscription, report).await,
            Verdict::Retry { .. } if !report.operator_fault => {
                let since = self.cursor.note_failure(now);
                if now.since(since) < outbound.settings.suspend_after {
                    return;
                }
                format!("Every send has failed since {since}. The last: {error}.")
            }
            _ => return,
        };
        suspend(outbound, &self.to.subscription, &reason).await;
    }
}

/// One attempt, counted, and judged by the format.
pub(super) async fn attempt(to: &Recipient, formatter: &dyn Formatter, request: Request) -> HttpOutcome {
    let (metrics, subscription) = (&to.outbound.metrics, &to.subscription);
    metrics.in_flight.inc();
    let mut outcome = to.outbound.send(subscription, request).await;
    metrics.in_flight.dec();
    let report = &mut outcome.report;
    if subscription.transport == Transport::Webhook {
        formatter.classify(report);
    }
    metrics.attempted(subscription.transport, retry::outcome(report));
    for fault in report.earlier.iter().chain([&*report]).filter(|report| report.operator_fault) {
        metrics.operator_fault(subscription.transport);
        let (transport, error) = (subscription.transport.as_str(), fault.error.as_deref());
        tracing::error!(transport, provider = fault.provider, error, "sending fails until the operator acts");
    }
    outcome
}

/// For an endpoint that is gone. A browser's never comes back, so nothing is kept waiting for it.
pub(super) async fn give_up(outbound: &Outbound, subscription: &Subscription, report: &Report) {
    let reason = format!("The endpoint is gone: {}.", report.error.as_deref().unwrap_or_default());
    if subscription.transport != Transport::WebPush {
        suspend(outbound, subscription, &reason).await;
    } else if let Err(error) = outbound.broker.end(subscription, &reason).await {
        tracing::warn!(%error, subscription = subscription.id.abridged(), "could not be ended");
    }
}

async fn suspend(outbound: &Outbound, subscription: &Subscription, reason: &str) {
    match outbound.broker.suspend(subscription, reason).await {
        Ok(()) => tracing::info!(subscription = subscription.id.abridged(), "suspended"),
        // The next failure leads here again.
        Err(error) => {
            tracing::warn!(%error, subscription = subscription.id.abridged(), "could not be suspended")
        }
    }
}
