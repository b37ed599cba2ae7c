//! Records that a subscription has lost consent or access, when that was discovered while loading it.
//!
//! Nothing is sent to it meanwhile. The write raises the system event, and makes the stop permanent.

use super::log_and_pause;
use crate::service::Broker;

const AT_ONCE: usize = 100;

pub(super) async fn run(broker: Broker) {
    let lapsed = &broker.0.catalog.lapsed;
    loop {
        let ids = lapsed.take(AT_ONCE).await;
        let outcome = broker.record_lapses(&ids).await.inspect_err(|_| lapsed.add(ids));
        log_and_pause("stopping subscriptions that have lost consent or access", outcome).await;
    }
}
