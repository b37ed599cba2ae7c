//! All that sending needs, and the one place where a parcel meets its transport.

use std::sync::Arc;

use belfry_broker::{Broker, Subscription};
use belfry_config::Settings;
use http::HeaderMap;

use crate::format::Parcel;
use crate::transport::{HttpOutcome, Report, Transports, Verdict};
use crate::{Links, Metrics};

pub struct Outbound {
    pub transports: Arc<Transports>,
    pub links: Links,
    pub metrics: Metrics,
    pub(crate) broker: Broker,
    pub(crate) settings: Settings,
}

impl Outbound {
    pub fn new(broker: Broker, transports: Arc<Transports>, settings: &Settings) -> Arc<Self> {
        let (links, metrics) = (Links::new(settings), Metrics::new());
        Arc::new(Self { transports, links, metrics, broker, settings: settings.clone() })
    }

    /// Makes one attempt. The headers are those of an HTTP reply, if there was one.
    pub(crate) async fn send(&self, subscription: &Subscription, parcel: Parcel) -> HttpOutcome {
        let not_set_up = || Report::operator_fault(format!("{} is no longer set up", subscription.transport));
        // The other transports are boxed, to keep the future of a webhook small.
        let report = match parcel {
            Parcel::Http(request) => {
                let mut outcome = self.transports.http.send(request).await;
                if let Some(statuses) = &subscription.settings.success_statuses {
                    judge_by(statuses, &mut outcome.report);
                }
                return outcome;
            }
            Parcel::Email(email) => match &self.transports.email {
                Some(sender) => Box::pin(sender.send(email)).await,
                None => not_set_up(),
            },
            Parcel::Sms(sms) => match &self.transports.sms {
                Some(sender) => Box::pin(sender.send(sms)).await,
                None => not_set_up(),
            },
        };
        HttpOutcome { report, headers: HeaderMap::new() }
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
