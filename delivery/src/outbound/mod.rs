//! Joins a subscription to its format and its transport.

mod destination;
mod gate;

use std::sync::Arc;

use belfry_broker::{Broker, Result};
use belfry_config::Settings;
use futures_util::future::join_all;

pub(crate) use self::destination::Destination;
pub use self::gate::Gatekeeper;
use crate::context::templates::Templates;
use crate::context::{Context, Links, Metrics};
use crate::crypto::certificate::Signer;
use crate::crypto::webpush::Vapid;
use crate::transport::sms::{self, Inbound};
use crate::transport::{Transports, senders};

/// All that sending needs. The pool and the APIs share it.
pub struct Outbound {
    pub transports: Arc<Transports>,
    pub links: Links,
    pub metrics: Metrics,
    pub templates: Templates,
    pub(crate) context: Arc<Context>,
}

impl Outbound {
    pub fn new(
        broker: Broker,
        transports: Arc<Transports>,
        templates: Templates,
        settings: &Settings,
    ) -> Arc<Self> {
        let context = Arc::new(Context::new(broker, templates.clone(), settings));
        // A clone of the metrics shares their counters.
        let (links, metrics) = (context.links.clone(), context.metrics.clone());
        Arc::new(Self { transports, links, metrics, templates, context })
    }

    /// The installation's RSA signer, which is made on first use.
    pub async fn signer(&self) -> Result<&Signer> {
        self.context.signer().await
    }

    /// The installation's key for Web Push, which is made on first use.
    pub async fn vapid(&self) -> Result<&Vapid> {
        self.context.vapid().await
    }

    /// Acts on what an SMS provider has sent. After an error, the provider should send it again.
    pub async fn take_sms(&self, inbound: &Inbound) -> Result<()> {
        sms::handle(&self.context, inbound).await
    }

    /// Handles what the providers of every transport send over connections that stay open.
    pub(crate) async fn receive(&self) {
        let mut receiving = Vec::new();
        for sender in senders() {
            receiving.push(sender.receive(&self.transports, &self.context));
        }
        join_all(receiving).await;
    }
}
