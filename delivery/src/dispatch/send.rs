//! One send: render, make the attempt, and report the result to the broker.

use std::sync::Arc;
use std::time::Duration;

use belfry_broker::{Cursor, Disposition, Health, Message, Subscription, Taken, Timestamp};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::limits::SendLimits;
use super::window::Signal;
use super::{retry, suspension};
use crate::format::Formatter;
use crate::outbound::Destination;
use crate::request::{RenderError, Report, Request, Verdict};

/// What the sends of one worker share, until the subscription changes.
pub(super) struct Route {
    pub cursor: Arc<Cursor>,
    pub destination: Destination,
    pub limits: SendLimits,
    pub stopping: CancellationToken,
    /// Since when this node has been sending to the subscription without a break.
    pub since: Timestamp,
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
        if let Err(error) = self.recheck_person().await {
            tracing::error!(%error, subscription = self.subscription().id.abridged(), "consent could not be checked");
            taken.into_iter().for_each(|taken| self.cursor.report(taken, Disposition::Untried));
            return Signal::Failure { answered: false, asked_to_wait: Some(super::PAUSE_AFTER_FAULT) };
        }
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
        let signal = if report.is_delivered() {
            self.cursor.forget_failures();
            self.settle(taken, &report, took, time);
            Signal::Success { took }
        } else {
            Box::pin(self.settle_failure(taken, &report, took, time)).await
        };
        if save_each_send && let Err(error) = Box::pin(self.cursor.save()).await {
            tracing::warn!(%error, subscription = self.subscription().id.abridged(), "a sent message is not saved yet");
        }
        signal
    }

    async fn settle_failure(
        &self,
        taken: Vec<Taken>,
        report: &Report,
        took: Duration,
        time: Timestamp,
    ) -> Signal {
        let (context, subscription) = (&self.destination.to.context, self.subscription());
        if self.cursor.subscription().endpoint != subscription.endpoint {
            // Neither the new endpoint nor the messages pay for this.
            self.record(&taken, report, took, time);
            taken.into_iter().for_each(|taken| self.cursor.report(taken, Disposition::Untried));
            return Signal::Nothing;
        }
        let first_tries = taken.iter().filter(|taken| taken.attempt == 1).count();
        let blamed =
            matches!(report.verdict, Verdict::Retry { .. }) && !self.destination.is_blameless(report);
        let lasting = if blamed { self.note_failure(&taken, Timestamp::now()) } else { None };
        self.settle(taken, report, took, time);
        if report.verdict == Verdict::Gone {
            suspension::give_up(context, subscription, report).await;
        } else if let Some(since) = lasting {
            suspension::suspend_failing(context, subscription, since, report).await;
        }
        retry::signal(report, took, first_tries)
    }

    /// A send to a person costs a write anyway, so the database is asked about consent and access first.
    async fn recheck_person(&self) -> belfry_broker::Result<()> {
        let subscription = self.subscription();
        if !subscription.transport.spec().save_each_send {
            return Ok(());
        }
        Box::pin(self.destination.to.context.broker.recheck(subscription)).await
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

    /// Adds the send to the history, unless it is a plain success at the first try. A batch gets one row.
    fn record(&self, taken: &[Taken], report: &Report, took: Duration, time: Timestamp) {
        let Some(Taken { message, attempt, .. }) = taken.first() else { return };
        if self.subscription().transport.spec().save_each_send || !report.is_delivered() || *attempt > 1 {
            let rows = retry::attempts(report, message.id, Some(message.position), took, time);
            rows.into_iter().for_each(|row| self.cursor.record(row));
        }
    }

    fn settle(&self, taken: Vec<Taken>, report: &Report, took: Duration, time: Timestamp) {
        self.record(&taken, report, took, time);
        let (metrics, now) = (&self.destination.to.context.metrics, Timestamp::now());
        let jitter = if report.is_delivered() { 0.0 } else { rand::random() };
        for taken in taken {
            let message = &taken.message;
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
}
