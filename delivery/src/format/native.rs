//! Belfry's own format, which each transport renders itself.

use std::sync::Arc;

use belfry_broker::{Message, Notice};

use super::Formatter;
use crate::render::Recipient;
use crate::request::{NoticeRequest, RenderError, Request};
use crate::transport::sender_of;

pub(super) struct Native;

impl Formatter for Native {
    fn messages(&self, to: &Recipient, messages: &[Arc<Message>]) -> Result<Request, RenderError> {
        let transport = to.subscription.transport;
        let not_pushed = || RenderError::because(format!("This format cannot go by {transport}."));
        sender_of(transport).ok_or_else(not_pushed)?.render(to, messages)
    }

    fn notice(&self, to: &Recipient, notice: &Notice) -> Option<NoticeRequest> {
        sender_of(to.subscription.transport)?.render_notice(to, notice)
    }
}
