//! Tells the broker which endpoints this installation can send to, and which events are not a key's own.

use std::sync::Arc;

use async_trait::async_trait;
use belfry_broker::{Code, Endpoint, Error, Filter, Gate, Key, Result, Transport};
use url::Url;

use crate::format::ringcentral;
use crate::transport::{StorageSender, Transports};

pub struct Gatekeeper(pub Arc<Transports>);

#[async_trait]
impl Gate for Gatekeeper {
    async fn admit(&self, transport: Transport, endpoint: &Endpoint) -> Result<()> {
        let endpoint = endpoint.as_str();
        let unavailable = |remedy: &str| {
            Code::TransportUnavailable.because(format!("The {transport} transport is not set up. {remedy}"))
        };
        let verdict = match transport {
            Transport::Webhook | Transport::WebPush => {
                let url = Url::parse(endpoint).map_err(|cause| Error::invalid(cause.to_string()))?;
                match self.0.push_services.check(&url) {
                    Err(unknown) if transport == Transport::WebPush => Err(unknown),
                    _ => self.0.http.check(&url).await,
                }
            }
            Transport::Email => {
                let sender = self.0.email.as_ref();
                sender
                    .ok_or_else(|| unavailable("Set BELFRY_SMTP_URL and BELFRY_SMTP_FROM."))?
                    .check(endpoint)
            }
            Transport::Sms => {
                let sender = self.0.sms.as_ref();
                sender.ok_or_else(|| unavailable("Set BELFRY_SMS_URL and BELFRY_SMS_FROM."))?.check(endpoint)
            }
            Transport::Storage => StorageSender::check(endpoint),
            Transport::WebSocket | Transport::Pull => Ok(()),
        };
        verdict.map_err(|why| Code::EndpointForbidden.because(format!("This endpoint is refused: {why}.")))
    }

    fn withheld(&self, key: &Key, topic: &str) -> Option<Filter> {
        (topic == ringcentral::TOPIC).then(|| ringcentral::Extension::of(&key.rights).foreign_events())
    }
}
