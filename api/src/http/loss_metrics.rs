//! The metrics of lost messages, and of logs that cannot be used.

use std::sync::atomic::Ordering::Relaxed;

use belfry_broker::Broker;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

#[derive(Default)]
pub(super) struct LossMetrics {
    lost: Family<[(&'static str, &'static str); 1], Counter>,
    unavailable_logs: Gauge,
}

impl LossMetrics {
    pub fn register(&self, registry: &mut Registry) {
        registry.register(
            "messages_lost",
            "Messages that a subscription will never get, by cause",
            self.lost.clone(),
        );
        registry.register(
            "logs_unavailable",
            "Topics whose stream on JetStream is missing or cannot be reached",
            self.unavailable_logs.clone(),
        );
    }

    /// Every cause has a series from the start, so that its first loss shows as an increase.
    pub fn update(&self, broker: &Broker) {
        for (cause, count) in broker.lost_messages() {
            self.lost.get_or_create(&[("cause", cause)]).inner().fetch_max(count, Relaxed);
        }
        self.unavailable_logs.set(i64::try_from(broker.unavailable_logs()).unwrap_or(i64::MAX));
    }
}
