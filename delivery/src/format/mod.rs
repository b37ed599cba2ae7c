//! What the subscribers of each API are sent. A format turns messages into a request, without I/O.

pub mod dsps;
pub mod kakao;
mod native;
pub mod ringcentral;
pub mod smn;

use std::sync::Arc;

use belfry_broker::{Format, Message, Notice};
use futures_util::future::BoxFuture;

use crate::render::Recipient;
pub use crate::render::envelope;
use crate::request::{NoticeRequest, RenderError, Report, Request};

pub const NATIVE: Format = Format { name: "belfry", carries_jwe: true };

/// Whether an endpoint of this format can be sent a confirmation request.
pub fn can_ask(format: &str) -> bool {
    [NATIVE.name, smn::FORMAT.name].contains(&format)
}

/// The formats that are pushed. Those that are only fetched need no entry.
pub(crate) fn formatter_of(format: &str) -> Option<&'static dyn Formatter> {
    let formatters: &[(Format, &'static dyn Formatter)] = &[
        // One line per format.
        (NATIVE, &native::Native),
        (kakao::KAKAO, &kakao::Kakao),
        (ringcentral::FORMAT, &ringcentral::RingCentral),
        (smn::FORMAT, &smn::Smn),
        (dsps::WEBHOOK, &dsps::Webhook),
    ];
    formatters.iter().find(|(known, _)| known.name == format).map(|(_, formatter)| *formatter)
}

pub(crate) trait Formatter: Sync {
    /// Loads what rendering needs, such as a key. Most formats need nothing.
    fn prepare<'a>(&self, _to: &'a Recipient) -> Option<BoxFuture<'a, belfry_broker::Result<()>>> {
        None
    }

    /// `messages` is one, unless the subscription asks for batches. If a batch cannot be
    /// rendered, its messages are rendered singly to find those at fault.
    fn messages(&self, to: &Recipient, messages: &[Arc<Message>]) -> Result<Request, RenderError>;

    /// None if this format has no such message.
    fn notice(&self, to: &Recipient, notice: &Notice) -> Option<NoticeRequest>;

    /// Applies the format's own rules on which of a webhook's replies are final.
    fn classify(&self, _report: &mut Report) {}

    /// Whether a webhook that has accepted a confirmation request, but not confirmed, is soon asked again.
    fn repeats_confirmation(&self) -> bool {
        true
    }
}
