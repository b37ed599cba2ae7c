//! The state that every handler shares.

use std::sync::Arc;
use std::time::Duration;

use axum::http::Extensions;
use belfry_broker::Broker;
use belfry_config::Settings;
use belfry_delivery::Outbound;
use tokio_util::task::TaskTracker;

use super::auth::Throttle;
use super::body::BodyBudget;
use super::metrics::Metrics;

/// The state of every router, as `State<Arc<App>>`.
pub struct App {
    pub(crate) broker: Broker,
    pub(crate) outbound: Arc<Outbound>,
    pub(crate) settings: Settings,
    pub(crate) metrics: Metrics,
    /// The tasks of connections and WebSockets. A shutdown waits for them, so each must end once the
    /// broker is draining.
    pub(crate) tasks: TaskTracker,
    pub(crate) throttle: Throttle,
    pub(crate) bodies: BodyBudget,
    /// The state of each dialect that has one. It is kept by type, so this layer names no dialect.
    dialects: Extensions,
}

impl App {
    pub(crate) fn with_dialects(
        broker: Broker,
        outbound: Arc<Outbound>,
        settings: Settings,
        dialects: Extensions,
    ) -> Arc<Self> {
        Arc::new(Self {
            metrics: Metrics::new(&outbound),
            bodies: BodyBudget::new(settings.buffer_bytes),
            broker,
            outbound,
            settings,
            dialects,
            tasks: TaskTracker::new(),
            throttle: Throttle::default(),
        })
    }

    /// The state of the dialect whose type is `T`. [`App::new`] must have stored it, as an `Arc<T>`.
    pub(crate) fn dialect<T: Send + Sync + 'static>(&self) -> &T {
        self.dialects.get::<Arc<T>>().expect("`App::new` stores the state of every dialect")
    }

    /// How long a peer may stay silent, or stop reading, before it is disconnected.
    pub(crate) fn peer_timeout(&self) -> Duration {
        (self.settings.ping_interval * 2).max(Duration::from_secs(10))
    }
}
