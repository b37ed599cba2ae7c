//! SMS through the operator's providers, and the receipts, STOPs and STARTs that come back.

mod inbound;
mod incoming;
mod kannel;
mod keywords;
mod multipart;
mod outgoing;
mod provider;
mod receipts;
mod sender;
mod smpp;
#[cfg(test)]
mod tests;
mod text;
mod twilio;

use std::sync::Arc;

use belfry_broker::{Endpoint, Message, Notice, Result, Transport};
use belfry_config::Settings;
use futures_util::future::BoxFuture;
use url::Url;

pub use self::inbound::{Arrival, Callback, CallbackError, Consent, Inbound, Receipt, id_spellings};
pub(crate) use self::incoming::handle;
pub use self::sender::{CALLBACK_PATH, SmsSender};
use self::text::{Alphabet, Segments};
use super::sender::{forbidden, no_longer_set_up, not_set_up, wrong_request};
use super::{Sender, Transports};
use crate::context::Context;
use crate::provider::ProviderSpec;
use crate::render::{Recipient, single};
pub use crate::request::Sms;
use crate::request::{NoticeRequest, RenderError, Report, Request};

pub(super) struct SmsTransport;

impl Sender for SmsTransport {
    fn check<'a>(&self, clients: &'a Transports, endpoint: &'a Endpoint) -> BoxFuture<'a, Result<()>> {
        Box::pin(async {
            match &clients.sms {
                Some(client) => client.check(endpoint.as_str()).map_err(forbidden),
                None => Err(not_set_up(Transport::Sms, "Set BELFRY_SMS_URL and BELFRY_SMS_FROM.")),
            }
        })
    }

    fn render(&self, to: &Recipient, messages: &[Arc<Message>]) -> Result<Request, RenderError> {
        Ok(Request::Sms(outgoing::render(to, single(messages)?)?.into()))
    }

    fn render_notice(&self, to: &Recipient, notice: &Notice) -> Option<NoticeRequest> {
        Some(Request::Sms(outgoing::render_notice(to, notice)?.into()).into())
    }

    fn providers(&self, clients: &Transports, _settings: &Settings, _url: Option<&Url>) -> Vec<ProviderSpec> {
        clients.sms.as_ref().map(SmsSender::providers).unwrap_or_default()
    }

    fn cost(&self, request: &Request) -> u32 {
        match request {
            Request::Sms(request) => Segments::of(&request.sms.text, Alphabet::Gsm).parts.len() as u32,
            _ => 1,
        }
    }

    fn send<'a>(
        &self,
        clients: &'a Transports,
        to: &'a Recipient,
        request: Request,
        provider: usize,
    ) -> BoxFuture<'a, Report> {
        Box::pin(async move {
            let Request::Sms(sms) = request else { return wrong_request(to) };
            let Some(client) = &clients.sms else { return no_longer_set_up(to) };
            outgoing::send(client, provider, to, *sms).await
        })
    }

    fn receive<'a>(&self, clients: &'a Transports, context: &'a Context) -> BoxFuture<'a, ()> {
        Box::pin(async {
            if let Some(client) = &clients.sms {
                incoming::receive_from_smpp(client, context).await;
            }
        })
    }

    fn shutdown<'a>(&self, clients: &'a Transports) -> BoxFuture<'a, ()> {
        Box::pin(async {
            if let Some(client) = &clients.sms {
                client.shutdown().await;
            }
        })
    }
}
