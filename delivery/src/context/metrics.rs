//! The pool's metrics.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use belfry_broker::{AttemptOutcome, Transport};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Registry, Unit};

type Labels<const N: usize> = [(&'static str, &'static str); N];

#[derive(Clone)]
pub struct Metrics {
    /// Messages that reached an endpoint.
    pub delivered: Counter,
    /// Sends that did not.
    pub failed: Counter,
    /// The sum, over delivered messages, of the microseconds from publish to delivery.
    pub latency_micros: Counter,
    pub(crate) in_flight: Gauge,
    attempts: Family<Labels<2>, Counter>,
    /// The successes among `attempts`, by transport, so that counting one takes no lookup.
    successes: Arc<[OnceLock<Counter>; Transport::ALL.len()]>,
    dead_letters: Family<Labels<1>, Counter>,
    operator_faults: Family<Labels<1>, Counter>,
    latency: Histogram,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        Self {
            delivered: Counter::default(),
            failed: Counter::default(),
            latency_micros: Counter::default(),
            in_flight: Gauge::default(),
            attempts: Family::default(),
            successes: Arc::default(),
            dead_letters: Family::default(),
            operator_faults: Family::default(),
            latency: Histogram::new(exponential_buckets(0.001, 4.0, 11)),
        }
    }

    pub fn register(&self, registry: &mut Registry) {
        registry.register("delivered", "Messages that reached an endpoint", self.delivered.clone());
        registry.register("attempts", "Sends, by transport and outcome", self.attempts.clone());
        registry.register("dead_letters", "Pushed messages given up on, by cause", self.dead_letters.clone());
        registry.register("sends_in_flight", "Sends that await a reply", self.in_flight.clone());
        let help = "Sends that failed for a reason that the operator must fix, by transport";
        registry.register("operator_faults", help, self.operator_faults.clone());
        let help = "The time from publish to delivery";
        registry.register_with_unit("delivery_latency", help, Unit::Seconds, self.latency.clone());
    }

    pub(crate) fn attempted(&self, transport: Transport, outcome: AttemptOutcome) {
        let labels = || [("transport", transport.as_str()), ("outcome", outcome.as_str())];
        if outcome == AttemptOutcome::Delivered {
            self.successes[transport as usize]
                .get_or_init(|| self.attempts.get_or_create_owned(&labels()))
                .inc();
        } else {
            self.attempts.get_or_create(&labels()).inc();
            self.failed.inc();
        }
    }

    pub(crate) fn arrived(&self, latency: Duration) {
        self.delivered.inc();
        self.latency_micros.inc_by(latency.as_micros() as u64);
        self.latency.observe(latency.as_secs_f64());
    }

    pub(crate) fn dead_lettered(&self, cause: &'static str) {
        self.dead_letters.get_or_create(&[("cause", cause)]).inc();
    }

    pub(crate) fn operator_fault(&self, transport: Transport) {
        self.operator_faults.get_or_create(&[("transport", transport.as_str())]).inc();
    }
}
