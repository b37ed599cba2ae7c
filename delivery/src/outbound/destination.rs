//! One attempt to send to a subscription.

use std::sync::Arc;

use belfry_broker::{MessageId, Result, Subscription};

use super::Outbound;
use crate::format::{Formatter, formatter_of};
use crate::provider::{Blame, Failover, Judgement, Permit, ProviderQueue};
use crate::render::Recipient;
use crate::request::{HttpOutcome, Report, Request, Verdict};
use crate::transport::{Sender, Transports, sender_of, wrong_request};

/// A recipient, with the formatter and the sender that serve it.
pub(crate) struct Destination {
    pub to: Recipient,
    /// `None` for a format that a newer version wrote.
    pub formatter: Option<&'static dyn Formatter>,
    /// Where each send gets its permit, if the transport has providers.
    pub queue: Option<Arc<ProviderQueue>>,
    sender: Option<&'static dyn Sender>,
    clients: Arc<Transports>,
}

pub(crate) struct Attempted {
    /// The headers are those of an HTTP reply, if there was one.
    pub outcome: HttpOutcome,
    pub blame: Blame,
    /// Present if another provider should be tried.
    pub failover: Option<Box<Failover>>,
}

impl Attempted {
    /// For a send that went through no provider.
    pub fn direct(outcome: HttpOutcome) -> Self {
        Self { blame: Blame::without_provider(&outcome.report), outcome, failover: None }
    }

    /// An attempt that one provider has used up is not given back because the next one is down.
    pub fn after(mut self, earlier: Blame) -> Self {
        // Any other verdict would then be acted on, although it is not believed.
        let is_retry = matches!(self.outcome.report.verdict, Verdict::Retry { .. });
        if is_retry && earlier == Blame::Unknown && matches!(self.blame, Blame::Provider { .. }) {
            self.blame = earlier;
        }
        self
    }
}

impl Destination {
    pub fn new(outbound: &Outbound, subscription: Arc<Subscription>) -> Self {
        let to = Recipient::new(outbound.context.clone(), subscription);
        Self {
            formatter: formatter_of(&to.subscription.format),
            queue: outbound.queue(to.subscription.transport, to.url.as_ref()),
            sender: sender_of(to.subscription.transport),
            clients: outbound.transports.clone(),
            to,
        }
    }

    /// Must succeed before the formatter renders anything.
    pub async fn prepare(&self) -> Result<()> {
        match self.formatter.and_then(|formatter| formatter.prepare(&self.to)) {
            Some(preparation) => preparation.await,
            None => Ok(()),
        }
    }

    /// Makes one attempt, and counts it. It needs a permit if there is a queue.
    pub async fn attempt(&self, request: Request, id: MessageId, permit: Option<Box<Permit>>) -> Attempted {
        let (metrics, transport) = (&self.to.context.metrics, self.to.subscription.transport);
        if let (Some(permit), Some(sender)) = (&permit, self.sender) {
            permit.charge(sender.cost(&request));
        }
        metrics.in_flight.inc();
        let outcome = self.send(request, permit.as_ref().map_or(0, |permit| permit.provider)).await;
        metrics.in_flight.dec();
        let report = &outcome.report;
        if !report.is_withdrawn() {
            metrics.attempted(transport, report.outcome());
        }
        if report.operator_fault {
            metrics.operator_fault(transport);
            let (transport, error) = (transport.as_str(), report.error.as_deref());
            tracing::error!(
                transport,
                provider = report.provider,
                error,
                "sending fails until the operator acts"
            );
        }
        let Some(permit) = permit else { return Attempted::direct(outcome) };
        let (Judgement { blame, is_failing }, failover) = permit.finish(id, report);
        if is_failing {
            Box::pin(self.report_failing_provider(report)).await;
        }
        Attempted { outcome, blame, failover: failover.map(Box::new) }
    }

    async fn send(&self, request: Request, provider: usize) -> HttpOutcome {
        let Some(sender) = self.sender else { return wrong_request(&self.to).into() };
        match request {
            // Only this path is not boxed, since it is the one that must be fast.
            Request::Http(mut request) => {
                let mut outcome = self.clients.http.send_prepared(&mut request).await;
                sender.classify(&self.to, &mut outcome.report);
                if let Some(formatter) = self.formatter {
                    formatter.classify(&mut outcome.report);
                }
                outcome
            }
            request => sender.send(&self.clients, &self.to, request, provider).await.into(),
        }
    }

    async fn report_failing_provider(&self, report: &Report) {
        let Recipient { context, subscription, .. } = &self.to;
        let [provider, reason] =
            [&report.provider, &report.error].map(|text| text.as_deref().unwrap_or_default());
        if let Err(error) =
            context.broker.report_failing_provider(subscription, provider, report.status, reason).await
        {
            tracing::warn!(%error, provider, "a failing provider could not be reported");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timeout_at_one_provider_does_not_make_the_next_ones_verdict_believed() {
        let provider = Blame::Provider { refusals: 1 };
        for (report, expected) in [
            (Report::gone(""), provider),
            (Report::rejected(""), provider),
            (Report::retry(""), Blame::Unknown),
        ] {
            let attempted = Attempted { outcome: report.into(), blame: provider, failover: None };
            assert_eq!(attempted.after(Blame::Unknown).blame, expected);
        }
    }
}
