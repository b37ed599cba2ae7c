//! Object storage: each batch of messages becomes a file with one envelope per line.

mod connector;
mod location;
mod sender;

use std::sync::Arc;

use belfry_broker::{Endpoint, Message, Notice, NoticeKind, Result};
use futures_util::future::BoxFuture;

pub use self::sender::StorageSender;
use super::sender::{forbidden, wrong_request};
use super::{Sender, Transports};
use crate::render::file::{self, Naming};
use crate::render::{Recipient, envelope};
use crate::request::{NoticeRequest, RenderError, Report, Request};

pub(super) struct StorageTransport;

impl Sender for StorageTransport {
    fn check<'a>(&self, _: &'a Transports, endpoint: &'a Endpoint) -> BoxFuture<'a, Result<()>> {
        Box::pin(async { StorageSender::check(endpoint.as_str()).map_err(forbidden) })
    }

    fn render(&self, to: &Recipient, messages: &[Arc<Message>]) -> Result<Request, RenderError> {
        let mut body = Vec::new();
        for message in messages {
            // JSON has raw line breaks only between its tokens, where a space means the same.
            let unbroken = |byte: &u8| if matches!(byte, b'\n' | b'\r') { b' ' } else { *byte };
            body.extend(to.envelopes.message(message).iter().map(unbroken));
            body.push(b'\n');
        }
        let naming = Naming { prefix: "", label: &to.subscription.id.to_string(), suffix: ".jsonl" };
        file::of_batch(to, &naming, messages, body)
    }

    /// Of Belfry's own messages, storage gets only the test.
    fn render_notice(&self, to: &Recipient, notice: &Notice) -> Option<NoticeRequest> {
        if notice.kind != NoticeKind::Test {
            return None;
        }
        let line = [&envelope::notice(to, notice)?[..], b"\n"].concat();
        let name = format!("{}-test-{}.jsonl", to.subscription.id, notice.id.hex());
        Some(file::object(to, "", notice.created_at, &name, line.into()).into())
    }

    fn send<'a>(
        &self,
        clients: &'a Transports,
        to: &'a Recipient,
        request: Request,
        _provider: usize,
    ) -> BoxFuture<'a, Report> {
        Box::pin(async move {
            let Request::Object(object) = request else { return wrong_request(to) };
            clients.storage.send(*object).await
        })
    }

    fn shutdown<'a>(&self, clients: &'a Transports) -> BoxFuture<'a, ()> {
        Box::pin(clients.storage.shutdown())
    }
}
