//! One send: render, make the attempt, and report the result to the broker.

use std::sync::Arc;
use std::time::Duration;

use belfry_broker::{Cursor, Disposition, Error, Health, Message, Subscription, Taken, Timestamp};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::limits::SendLimits;
use super::window::Signal;
use super::{retry, suspension};
use crate::format::Formatter;
use crate::outbound::{Attempted, Destination};
use crate::provider::{Blame, Permit};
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

/// One attempt, with its start and duration.
struct Sent {
    attempted: Attempted,
    time: Timestamp,
    took: Duration,
    unsaved: Option<OwnedSemaphorePermit>,
}

impl Sent {
    fn report(&self) -> &Report {
        &self.attempted.outcome.report
    }
}

impl Route {
    pub fn subscription(&self) -> &Arc<Subscription> {
        &self.destination.to.subscription
    }

    /// Sends the messages as one request, and reports on every one of them.
    pub async fn send(
        self: Arc<Self>,
        mut taken: Vec<Taken>,
        health: Health,
        permit: Option<Box<Permit>>,
    ) -> Signal {
        let mut sent = self.attempt(&mut taken, health, permit).await;
        while let Ok(failed) = &mut sent
            && let Some(failover) = failed.attempted.failover.take()
        {
            drop(failed.unsaved.take());
            let Some(Some(permit)) = self.stopping.run_until_cancelled(Box::pin(failover.enter())).await
            else {
                break;
            };
            self.record(&taken, failed);
            let earlier = failed.attempted.blame;
            let next = Box::pin(self.attempt(&mut taken, health, Some(permit.into()))).await;
            sent = next.map(|next| Sent { attempted: next.attempted.after(earlier), ..next });
        }
        let sent = match sent {
            Ok(sent) => sent,
            Err(signal) => return signal,
        };
        self.record(&taken, &sent);
        let signal = if sent.report().is_delivered() {
            self.cursor.forget_failures();
            self.settle(taken, &sent);
            Signal::Success { took: sent.took }
        } else {
            Box::pin(self.settle_failure(taken, &sent)).await
        };
        if self.subscription().transport.spec().save_each_send
            && let Err(error) = Box::pin(self.cursor.save()).await
        {
            tracing::warn!(%error, subscription = self.subscription().id.abridged(), "a sent message is not saved yet");
        }
        signal
    }

    /// One attempt, with the messages that may still go. After an error, all have been reported on.
    async fn attempt(
        &self,
        taken: &mut Vec<Taken>,
        health: Health,
        permit: Option<Box<Permit>>,
    ) -> Result<Sent, Signal> {
        if let Err(error) = self.destination.prepare().await {
            return Err(self.give_back(taken, &error, "a send could not be prepared"));
        }
        let unsaved = match &permit {
            Some(permit) if self.subscription().transport.spec().save_each_send => {
                Box::pin(permit.room_until_saved()).await
            }
            _ => None,
        };
        let _permits = self.limits.acquire(health).await;
        if let Err(error) = self.recheck_person().await {
            return Err(self.give_back(taken, &error, "consent could not be checked"));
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
        let attempted = match self.destination.formatter {
            Some(formatter) => {
                let request = self.render(formatter, taken).ok_or(Signal::Nothing)?;
                let first = taken.first().ok_or(Signal::Nothing)?;
                self.destination.attempt(request, first.message.id, permit).await
            }
            None => Attempted::direct(
                Report::operator_fault("this version does not know the subscription's format").into(),
            ),
        };
        Ok(Sent { attempted, time, took: started.elapsed(), unsaved })
    }

    fn give_back(&self, taken: &mut Vec<Taken>, error: &Error, problem: &str) -> Signal {
        tracing::error!(%error, subscription = self.subscription().id.abridged(), "{problem}");
        taken.drain(..).for_each(|taken| self.cursor.report(taken, Disposition::Untried));
        Signal::Failure { answered: false, asked_to_wait: Some(super::PAUSE_AFTER_FAULT) }
    }

    async fn settle_failure(&self, taken: Vec<Taken>, sent: &Sent) -> Signal {
        let (context, subscription) = (&self.destination.to.context, self.subscription());
        if self.cursor.subscription().endpoint != subscription.endpoint {
            // Neither the new endpoint nor the messages pay for this.
            taken.into_iter().for_each(|taken| self.cursor.report(taken, Disposition::Untried));
            return Signal::Nothing;
        }
        let (report, blame) = (sent.report(), sent.attempted.blame);
        if let Blame::Provider { refusals } = blame {
            let wait = retry::postponement(refusals, subscription.settings.retry_delays());
            taken.into_iter().for_each(|taken| self.cursor.postpone(taken, Timestamp::now() + wait));
            // A pause that was asked for is the provider's, and does not hold for its standby.
            return Signal::Failure { answered: false, asked_to_wait: None };
        }
        let first_tries = taken.iter().filter(|taken| taken.attempt == 1).count();
        let blamed = matches!(report.verdict, Verdict::Retry { .. }) && blame == Blame::Recipient;
        let lasting = if blamed { self.note_failure(&taken, Timestamp::now()) } else { None };
        self.settle(taken, sent);
        if report.verdict == Verdict::Gone {
            suspension::give_up(context, subscription, report).await;
        } else if let Some(since) = lasting {
            suspension::suspend_failing(context, subscription, since, report).await;
        }
        retry::signal(report, sent.took, first_tries)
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

    /// Gives the send a row in the history, unless it is a plain success at the first try. A batch gets one row.
    fn record(&self, taken: &[Taken], sent: &Sent) {
        let report = sent.report();
        let Some(Taken { message, attempt, .. }) = taken.first().filter(|_| !report.is_withdrawn()) else {
            return;
        };
        if self.subscription().transport.spec().save_each_send || !report.is_delivered() || *attempt > 1 {
            self.cursor.record(retry::attempt(
                report,
                message.id,
                Some(message.position),
                sent.took,
                sent.time,
            ));
        }
    }

    fn settle(&self, taken: Vec<Taken>, sent: &Sent) {
        let (report, has_own_row) = (sent.report(), self.subscription().transport.spec().save_each_send);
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
            if disposition == Disposition::Delivered && !has_own_row {
                self.cursor.report_delivered(taken, report.status, sent.took);
            } else {
                self.cursor.report(taken, disposition);
            }
        }
    }
}
