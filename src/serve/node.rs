//! How this server takes part in a cluster.

use std::fs;

use belfry_broker::{JetStreamOptions, NodeOptions, Quotas, Tuning};
use belfry_config::Settings;

/// `settings.listen` must be the address that is bound.
pub fn options(settings: &Settings) -> NodeOptions {
    let read = |path: &str| fs::read_to_string(path).ok().map(|text| text.trim().to_owned());
    let host = read("/proc/sys/kernel/hostname").unwrap_or_else(|| settings.listen.ip().to_string());
    // Only one process can listen on an address within one boot and one network namespace, so no two live
    // nodes have the same `seat`.
    let network = fs::read_link("/proc/self/ns/net").ok();
    let seat = read("/proc/sys/kernel/random/boot_id").zip(network);
    NodeOptions {
        name: format!("{host}:{}", settings.listen.port()),
        seat: seat.map(|(boot, network)| format!("{boot} {} {}", network.display(), settings.listen)),
        role: settings.role.to_string(),
        works: settings.role.sends(),
    }
}

pub fn jetstream(settings: &Settings) -> Option<JetStreamOptions> {
    (!settings.nats_url.is_empty()).then(|| JetStreamOptions {
        urls: settings.nats_url.iter().map(|url| url.expose().clone()).collect(),
        replicas: settings.nats_replicas,
        ca_file: settings.nats_ca_file.clone(),
    })
}

pub fn tuning(settings: &Settings) -> Tuning {
    let mut tuning = Tuning::default();
    tuning.database_connections = u32::try_from(settings.database_connections).unwrap_or(u32::MAX);
    tuning.nats_credentials_file.clone_from(&settings.nats_credentials_file);
    tuning.nats_nkey_file.clone_from(&settings.nats_nkey_file);
    tuning.history_retention = settings.history_retention;
    tuning.cached_subscriptions = settings.cached_subscriptions;
    tuning
}

pub fn quotas(settings: &Settings) -> Quotas {
    Quotas {
        topics_per_project: settings.max_topics_per_project,
        subscriptions_per_owner: settings.max_subscriptions_per_owner,
    }
}
