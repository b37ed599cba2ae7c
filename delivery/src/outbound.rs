//! All that sending needs, and the one place where a parcel meets its transport.

mod sms;
mod webpush;

use std::sync::Arc;

use belfry_broker::{Broker, Subscription, Transport};
use belfry_config::Settings;
use http::HeaderMap;
use tokio::sync::OnceCell;

use crate::crypto::certificate::Signer;
use crate::crypto::webpush::Vapid;
use crate::format::Request;
use crate::templates::Templates;
use crate::transport::{HttpOutcome, Report, Transports, Verdict};
use crate::{Links, Metrics};

pub struct Outbound {
    pub transports: Arc<Transports>,
    pub links: Links,
    pub metrics: Metrics,
    pub templates: Templates,
    pub(crate) broker: Broker,
    pub(crate) settings: Settings,
    vapid: OnceCell<Vapid>,
    pub(crate) signer: OnceCell<Signer>,
}

impl Outbound {
    pub fn new(
        broker: Broker,
        transports: Arc<Transports>,
        templates: Templates,
        settings: &Settings,
    ) -> Arc<Self> {
        let (links, metrics) = (Links::new(settings), Metrics::new());
        Arc::new(Self {
            transports,
            links,
            metrics,
            templates,
            broker,
            settings: settings.clone(),
            vapid: OnceCell::new(),
            signer: OnceCell::new(),
        })
    }

    /// Makes one attempt. The headers are those of an HTTP reply, if there was one.
    pub(crate) async fn send(&self, subscription: &Subscription, request: Request) -> HttpOutcome {
        let not_set_up = || Report::operator_fault(format!("{} is no longer set up", subscription.transport));
        // The other transports are boxed, to keep the future of a webhook small.
        let report = match request {
            Request::Http(request) => {
                let mut outcome = self.transports.http.send(request).await;
                if let Some(statuses) = &subscription.settings.success_statuses {
                    judge_by(statuses, &mut outcome.report);
                }
                return outcome;
            }
            Request::Object(object) => Box::pin(self.transports.storage.send(object)).await,
            Request::Email(email) => match &self.transports.email {
                Some(sender) => Box::pin(sender.send(email)).await,
                None => not_set_up(),
            },
            Request::Sms(sms) => match &self.transports.sms {
                Some(sender) => Box::pin(self.send_sms(sender, subscription, sms)).await,
                None => not_set_up(),
            },
            Request::Push(push) => Box::pin(self.send_push(*push)).await,
        };
        Box::pin(self.tell_of_failing_providers(subscription, &report)).await;
        HttpOutcome { report, headers: HeaderMap::new() }
    }

    async fn tell_of_failing_providers(&self, subscription: &Subscription, report: &Report) {
        for report in report.earlier.iter().chain([report]) {
            // A mail server's "try later" is usually about one mailbox; its 421 is about itself.
            let about_recipient = subscription.transport == Transport::Email
                && !report.operator_fault
                && report.status.is_some_and(|status| status != 421);
            let (Some(provider), Verdict::Retry { .. }, false) =
                (&report.provider, report.verdict, about_recipient)
            else {
                continue;
            };
            let reason = report.error.as_deref().unwrap_or_default();
            if let Err(error) =
                self.broker.report_failing_provider(subscription, provider, report.status, reason).await
            {
                tracing::warn!(%error, provider, "a failing provider could not be reported");
            }
        }
    }
}

/// With a list of its own, exactly those statuses succeed, and every other is tried again.
fn judge_by(successes: &[u16], report: &mut Report) {
    let Some(status) = report.status else { return };
    if successes.iter().any(|success| i32::from(*success) == status) {
        (report.verdict, report.error) = (Verdict::Delivered, None);
    } else if !matches!(report.verdict, Verdict::Retry { .. }) {
        report.verdict = Verdict::Retry { after: None };
        report.error = Some(format!("the endpoint answered {status}, which does not count as success"));
    }
}
