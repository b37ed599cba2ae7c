//! Tells the broker which endpoints this installation can send to, and which events are not a key's own.

use std::sync::Arc;

use async_trait::async_trait;
use belfry_broker::{Endpoint, Filter, Gate, Key, Result, Transport};

use crate::format::ringcentral;
use crate::transport::{Transports, sender_of};

pub struct Gatekeeper(pub Arc<Transports>);

#[async_trait]
impl Gate for Gatekeeper {
    async fn admit(&self, transport: Transport, endpoint: &Endpoint) -> Result<()> {
        match sender_of(transport) {
            Some(sender) => sender.check(&self.0, endpoint).await,
            None => Ok(()),
        }
    }

    fn withheld(&self, key: &Key, topic: &str) -> Option<Filter> {
        (topic == ringcentral::TOPIC).then(|| ringcentral::Extension::withheld_from(&key.rights))
    }
}
