//! What every handler can reach.

use std::sync::Arc;
use std::time::Duration;

use belfry_broker::Broker;
use belfry_config::Settings;
use belfry_delivery::Outbound;
use tokio_util::task::TaskTracker;

use super::auth::Throttle;
use super::body::BodyBudget;
use super::metrics::Metrics;
use crate::dialect::dsps::Dsps;

/// The state of every router, as `State<Arc<App>>`.
pub struct App {
    pub(crate) broker: Broker,
    pub(crate) outbound: Arc<Outbound>,
    pub(crate) settings: Settings,
    pub(crate) dsps: Dsps,
    pub(crate) metrics: Metrics,
    /// Connections, and the sockets that they turn into. A shutdown waits for these tasks, so each
    /// must end once the broker is draining.
    pub(crate) tasks: TaskTracker,
    pub(crate) throttle: Throttle,
    pub(crate) bodies: BodyBudget,
}

impl App {
    pub fn new(broker: Broker, outbound: Arc<Outbound>, settings: Settings, dsps: Dsps) -> Arc<Self> {
        Arc::new(Self {
            metrics: Metrics::new(&outbound),
            bodies: BodyBudget::new(settings.buffer_bytes),
            broker,
            outbound,
            settings,
            dsps,
            tasks: TaskTracker::new(),
            throttle: Throttle::default(),
        })
    }

    /// How long a peer may be silent, or take nothing that is written, before it is dropped.
    pub(crate) fn patience(&self) -> Duration {
        (self.settings.ping_interval * 2).max(Duration::from_secs(10))
    }
}
