//! One send: render, make the attempt, and report the result to the broker.

use std::sync::Arc;
use std::time::Duration;

use belfry_broker::{Cursor, Disposition, Message, Subscription, Taken, Timestamp, WhenGone};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::limits::{Health, SendLimits};
use super::retry;
use super::window::Signal;
use crate::context::Context;
use crate::format::Formatter;
use crate::outbound::Destination;
use crate::request::{RenderError, Report, Request, Verdict};

/// What the sends of one worker share, until the subscription changes.
pub(super) struct Route {
    pub cursor: Arc<Cursor>,
    pub destination: Destination,
    pub limits: SendLimits,
    pub stopping: CancellationToken,
}

impl Route {
    pub fn subscription(&self) -> &Arc<Subscription> {
        &self.destination.to.subscription
    }

    /// Sends the messages as one request, and reports on every one of them.
    pub async fn send(self: Arc<Self>, mut taken: Vec<Taken>, health: Health) -> Signal {
        if let Err(error) = self.destination.prepare().await {
            tracing::error!(%error, subscription = self.subscription().id.abridged(), "a send could not be prepared");
            taken.into_iter().for_each(|taken| self.cursor.report(taken, Disposition::Untried));
            return Signal::Failure { answered: false, asked_to_wait: Some(super::PAUSE_AFTER_FAULT) };
        }
        let permits = self.limits.acquire(health).await;
        // Much may have changed while this waited, so it is all checked at the moment of sending.
        let time = Timestamp::now();
        let current = !self.stopping.is_cancelled()
            && self.cursor.active().is_some_and(|now| Arc::ptr_eq(&now, self.subscription()));
        let stale = |taken: &mut Taken| {
            !current
                || taken.message.expires_at().is_some_and(|end| end <= time)
                || !self.cursor.still_holds(taken)
        };
        taken.extract_if(.., stale).for_each(|taken| self.cursor.report(taken, Disposition::Untried));
        let started = Instant::now();
        let report = match self.destination.formatter {
            Some(formatter) => {
                let Some(request) = self.render(formatter, &mut taken) else { return Signal::Nothing };
                self.destination.attempt(request).await.report
            }
            None => Report::operator_fault("this version does not know the subscription's format"),
        };
        drop(permits);
        let took = started.elapsed();
        let save_each_send = self.subscription().transport.spec().save_each_send;
        self.settle(taken, &report, save_each_send, took, time);
        if report.is_delivered() {
            self.cursor.forget_failures();
        } else {
            Box::pin(self.suspend_if_failing(&report)).await;
        }
        if save_each_send && let Err(error) = Box::pin(self.cursor.save()).await {
            tracing::warn!(%error, subscription = self.subscription().id.abridged(), "a sent message is not saved yet");
        }
        retry::signal(&report, took)
    }

    /// The request for the messages that the format can render. The others become dead letters.
    fn render(&self, formatter: &dyn Formatter, taken: &mut Vec<Taken>) -> Option<Request> {
        let render = |taken: &[Taken]| match taken {
            [one] => formatter.messages(&self.destination.to, std::slice::from_ref(&one.message)),
            many => formatter.messages(
                &self.destination.to,
                &many.iter().map(|t| t.message.clone()).collect::<Vec<Arc<Message>>>(),
            ),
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
        self.destination.to.context.metrics.dead_lettered(cause);
        self.cursor.report(taken, Disposition::Dead { cause, detail });
    }

    fn settle(
        &self,
        taken: Vec<Taken>,
        report: &Report,
        save_each_send: bool,
        took: Duration,
        time: Timestamp,
    ) {
        let (metrics, now) = (&self.destination.to.context.metrics, Timestamp::now());
        let jitter = if report.is_delivered() { 0.0 } else { rand::random() };
        for (index, taken) in taken.into_iter().enumerate() {
            let message = &taken.message;
            // A success after failures gets a history row too. A batch gets one row.
            if index == 0 && (save_each_send || !report.is_delivered() || taken.attempt > 1) {
                let rows = retry::attempts(report, message.id, Some(message.position), took, time);
                rows.into_iter().for_each(|row| self.cursor.record(row));
            }
            let settings = &self.subscription().settings;
            let delays = settings.retry_delays();
            let last = if settings.retry_forever { delays.len() as u32 } else { u32::MAX };
            let disposition = retry::disposition(report, taken.attempt.min(last), delays, now, jitter);
            match &disposition {
                Disposition::Delivered => metrics.arrived(now.since(message.published_at)),
                Disposition::Dead { cause, .. } => metrics.dead_lettered(cause),
                Disposition::Retry(_) | Disposition::Untried => {}
            }
            self.cursor.report(taken, disposition);
        }
    }

    async fn suspend_if_failing(&self, report: &Report) {
        let (context, now) = (&self.destination.to.context, Timestamp::now());
        let error = report.error.as_deref().unwrap_or("no cause was given");
        let reason = match report.verdict {
            Verdict::Gone => return give_up(context, self.subscription(), report).await,
            Verdict::Retry { .. } if !report.operator_fault => {
                let since = self.cursor.note_failure(now);
                if now.since(since) < context.settings.suspend_after {
                    return;
                }
                format!("Every send has failed since {since}. The last: {error}.")
            }
            _ => return,
        };
        suspend(context, self.subscription(), &reason).await;
    }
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

async fn suspend(context: &Context, subscription: &Subscription, reason: &str) {
    match context.broker.suspend(subscription, reason).await {
        Ok(()) => tracing::info!(subscription = subscription.id.abridged(), "suspended"),
        // The next failure leads here again.
        Err(error) => {
            tracing::warn!(%error, subscription = subscription.id.abridged(), "could not be suspended")
        }
    }
}
