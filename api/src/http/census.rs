//! The metrics that are counted afresh for each scrape.

use belfry_broker::Census;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::{Registry, Unit};

fn gauge_value(count: u64) -> i64 {
    i64::try_from(count).unwrap_or(i64::MAX)
}

pub(super) fn registry(census: &Census) -> Registry {
    let mut registry = Registry::with_prefix("belfry");
    let subscriptions = Family::<[(&'static str, &'static str); 1], Gauge>::default();
    for (state, count) in &census.subscriptions {
        subscriptions.get_or_create(&[("state", *state)]).set(gauge_value(*count));
    }
    registry.register("subscriptions", "Subscriptions, by state", subscriptions);
    let loaded = ConstGauge::new(gauge_value(census.loaded_subscriptions));
    registry.register("loaded_subscriptions", "Subscriptions that are in memory", loaded);
    let help = "The age of the oldest message that an active subscription waits for";
    let age = ConstGauge::new(census.backlog_age.as_secs_f64());
    registry.register_with_unit("backlog_age", help, Unit::Seconds, age);
    if let Some(bytes) = census.database_bytes {
        let size = ConstGauge::new(gauge_value(bytes));
        registry.register_with_unit("database_size", "The database's size on disk", Unit::Bytes, size);
    }
    registry
}
