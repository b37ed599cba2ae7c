//! One attempt to send to a subscription.

use std::sync::Arc;

use belfry_broker::{Result, Subscription};

use super::Outbound;
use crate::format::{Formatter, formatter_of};
use crate::render::Recipient;
use crate::request::{HttpOutcome, Report, Request, Verdict};
use crate::transport::{Sender, Transports, sender_of, wrong_request};

/// A recipient, with the formatter and the sender that serve it.
pub(crate) struct Destination {
    pub to: Recipient,
    /// `None` for a format that a newer version wrote.
    pub formatter: Option<&'static dyn Formatter>,
    sender: Option<&'static dyn Sender>,
    clients: Arc<Transports>,
}

impl Destination {
    pub fn new(outbound: &Outbound, subscription: Arc<Subscription>) -> Self {
        Self {
            formatter: formatter_of(&subscription.format),
            sender: sender_of(subscription.transport),
            clients: outbound.transports.clone(),
            to: Recipient::new(outbound.context.clone(), subscription),
        }
    }

    /// Must succeed before the formatter renders anything.
    pub async fn prepare(&self) -> Result<()> {
        match self.formatter.and_then(|formatter| formatter.prepare(&self.to)) {
            Some(preparation) => preparation.await,
            None => Ok(()),
        }
    }

    /// Makes one attempt, and counts it. The headers are those of an HTTP reply, if there was one.
    pub async fn attempt(&self, request: Request) -> HttpOutcome {
        let (metrics, transport) = (&self.to.context.metrics, self.to.subscription.transport);
        metrics.in_flight.inc();
        let outcome = self.send(request).await;
        metrics.in_flight.dec();
        let report = &outcome.report;
        metrics.attempted(transport, report.outcome());
        for fault in report.with_earlier().filter(|report| report.operator_fault) {
            metrics.operator_fault(transport);
            let (transport, error) = (transport.as_str(), fault.error.as_deref());
            tracing::error!(
                transport,
                provider = fault.provider,
                error,
                "sending fails until the operator acts"
            );
        }
        outcome
    }

    /// Whether a request to retry is the fault of the operator's setup or of a provider, and so says
    /// nothing about this recipient.
    pub fn is_blameless(&self, report: &Report) -> bool {
        report.operator_fault
            || (report.provider.is_some()
                && self.sender.is_some_and(|sender| !sender.is_about_recipient(report)))
    }

    async fn send(&self, request: Request) -> HttpOutcome {
        let Some(sender) = self.sender else { return wrong_request(&self.to).into() };
        match request {
            // Only this path is not boxed, so a webhook costs no allocation and its future stays small.
            Request::Http(request) => {
                let mut outcome = self.clients.http.send(request).await;
                sender.classify(&self.to, &mut outcome.report);
                if let Some(formatter) = self.formatter {
                    formatter.classify(&mut outcome.report);
                }
                outcome
            }
            request => {
                let report = sender.send(&self.clients, &self.to, request).await;
                Box::pin(self.report_failing_providers(sender, &report)).await;
                report.into()
            }
        }
    }

    async fn report_failing_providers(&self, sender: &dyn Sender, report: &Report) {
        let Recipient { context, subscription, .. } = &self.to;
        for report in report.with_earlier() {
            let failed =
                matches!(report.verdict, Verdict::Retry { .. }) && !sender.is_about_recipient(report);
            let Some(provider) = report.provider.as_ref().filter(|_| failed) else { continue };
            let reason = report.error.as_deref().unwrap_or_default();
            if let Err(error) =
                context.broker.report_failing_provider(subscription, provider, report.status, reason).await
            {
                tracing::warn!(%error, provider, "a failing provider could not be reported");
            }
        }
    }
}
