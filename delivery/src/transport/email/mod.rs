//! Email through the operator's SMTP server.

mod compose;
mod dkim;
mod render;
mod sender;
mod smtp;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use belfry_broker::{Endpoint, Message, Notice, Priority, Result, Transport};
use belfry_config::Settings;
use futures_util::future::BoxFuture;
use url::Url;

pub use self::sender::EmailSender;
use super::sender::{forbidden, no_longer_set_up, not_set_up, wrong_request};
use super::{Sender, Transports};
use crate::provider::{ProviderSpec, Rate};
use crate::render::{Recipient, single};
pub use crate::request::Email;
use crate::request::{NoticeRequest, RenderError, Report, Request};

pub(super) struct EmailTransport;

impl Sender for EmailTransport {
    fn check<'a>(&self, clients: &'a Transports, endpoint: &'a Endpoint) -> BoxFuture<'a, Result<()>> {
        Box::pin(async {
            match &clients.email {
                Some(client) => client.check(endpoint.as_str()).map_err(forbidden),
                None => Err(not_set_up(Transport::Email, "Set BELFRY_SMTP_URL and BELFRY_SMTP_FROM.")),
            }
        })
    }

    fn render(&self, to: &Recipient, messages: &[Arc<Message>]) -> Result<Request, RenderError> {
        let message = single(messages)?;
        Ok(Request::Email(render::message(to, message)?.into(), message.content.priority))
    }

    fn render_notice(&self, to: &Recipient, notice: &Notice) -> Option<NoticeRequest> {
        Some(Request::Email(render::notice(to, notice)?.into(), Priority::Normal).into())
    }

    fn providers(&self, _clients: &Transports, settings: &Settings, _url: Option<&Url>) -> Vec<ProviderSpec> {
        let rate = settings.smtp_rate.map(Rate::PerInstallation);
        let server = |_| ProviderSpec { name: "smtp".into(), capacity: settings.smtp_connections, rate };
        settings.smtp_url.iter().map(server).collect()
    }

    fn send<'a>(
        &self,
        clients: &'a Transports,
        to: &'a Recipient,
        request: Request,
        _provider: usize,
    ) -> BoxFuture<'a, Report> {
        Box::pin(async move {
            let Request::Email(email, priority) = request else { return wrong_request(to) };
            let Some(client) = &clients.email else { return no_longer_set_up(to) };
            client.attempt(*email, priority).await
        })
    }

    fn shutdown<'a>(&self, clients: &'a Transports) -> BoxFuture<'a, ()> {
        Box::pin(async {
            if let Some(client) = &clients.email {
                client.shutdown().await;
            }
        })
    }
}
