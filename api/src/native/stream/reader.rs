//! Turns a follower's messages into envelopes, in batches of limited size.

use std::borrow::Cow;
use std::sync::Arc;

use belfry_broker::{Class, Closed, Error, Event, Follower, Message, MessageId, Timestamp};
use belfry_delivery::format::envelope::{Envelopes, Own, plain};
use bytes::Bytes;

use super::held::Held;
use crate::http::App;

const MESSAGES_PER_READ: usize = 256;
/// A batch ends once it has this many bytes. A slow client holds one batch, and the rest of a read only
/// while that fits the budget of all streams.
const BATCH_BYTES: usize = 64 << 10;

/// Why a stream ends: a WebSocket close code, and a reason.
pub(super) struct End(pub u16, pub Cow<'static, str>);

impl From<Closed> for End {
    fn from(closed: Closed) -> Self {
        let (code, reason) = match closed {
            Closed::Expired => (4410, "expired"),
            Closed::Deleted => (4410, "deleted"),
            Closed::Suspended => (4409, "suspended"),
            Closed::Revoked => (4401, "revoked"),
            Closed::Draining => (1001, "stopping"),
        };
        Self(code, reason.into())
    }
}

impl From<Error> for End {
    fn from(error: Error) -> Self {
        if error.code.class() == Class::Invalid {
            return Self(4400, error.detail.into());
        }
        tracing::error!(%error, "a stream failed");
        Self(1013, error.detail.into())
    }
}

pub(super) struct Reader {
    follower: Follower,
    topic: Arc<str>,
    /// `None` when the reader follows a topic without a subscription.
    envelopes: Option<Envelopes>,
    unsent: std::vec::IntoIter<Arc<Message>>,
    /// Pays for `unsent`.
    held: Option<Held>,
    budget: usize,
    /// How many messages to read next. It shrinks to one batch when the budget is used up.
    most: usize,
}

impl Reader {
    pub fn new(app: &App, follower: Follower, topic: Arc<str>) -> Box<Self> {
        let (unsent, budget) = (Vec::new().into_iter(), app.settings.buffer_bytes);
        Box::new(Self {
            follower,
            topic,
            envelopes: None,
            unsent,
            held: None,
            budget,
            most: MESSAGES_PER_READ,
        })
    }

    /// Passes the next envelopes to `take`, each with its position. Returns false if none is ready.
    pub async fn next_batch(&mut self, mut take: impl FnMut(Option<u64>, Bytes)) -> Result<bool, End> {
        if self.unsent.len() > 0 {
            self.check()?;
        } else {
            // The future is boxed, so that a waiting stream does not hold the memory of a query.
            match Box::pin(self.follower.try_next(self.most)).await? {
                None => return Ok(false),
                Some(Event::Closed(closed)) => return Err(closed.into()),
                Some(Event::Messages(messages)) => self.unsent = messages.into_iter(),
                Some(event) => self.own_envelope(event).into_iter().for_each(|envelope| take(None, envelope)),
            }
        }
        if let Some(subscription) = self.follower.subscription()
            && !self.envelopes.as_ref().is_some_and(|envelopes| envelopes.is_for(&subscription))
        {
            self.envelopes = Some(Envelopes::of(&subscription));
        }
        let (mut bytes, before) = (0, self.unsent.len());
        for message in self.unsent.by_ref() {
            let envelope = match &self.envelopes {
                Some(envelopes) => envelopes.message(&message),
                None => plain(&self.topic, &message),
            };
            bytes += envelope.len();
            take(Some(message.position), envelope);
            if bytes >= BATCH_BYTES {
                break;
            }
        }
        if bytes <= BATCH_BYTES / 2 {
            self.most = MESSAGES_PER_READ.min(self.most * 2);
        }
        self.hold_or_put_back(before - self.unsent.len());
        Ok(true)
    }

    /// Deals with what is left of a read after a batch of `sent` messages.
    fn hold_or_put_back(&mut self, sent: usize) {
        let rest = self.unsent.as_slice();
        if let Some(next) = rest.first() {
            // A message is counted twice: once more for its rendering.
            let bytes = || rest.iter().map(|message| 2 * message.size()).sum();
            self.held = self.held.take().or_else(|| Held::reserve(bytes(), self.budget));
            if self.held.is_some() {
                return;
            }
            self.follower.put_back(next);
            self.most = sent;
        }
        (self.unsent, self.held) = (Vec::new().into_iter(), None);
    }

    fn own_envelope(&self, event: Event) -> Option<Bytes> {
        let subscription = self.follower.subscription().map(|subscription| subscription.id);
        let own = match event {
            Event::Gap { from, to } => Own::Gap { from, to },
            Event::Expiring(expires_at) => Own::Expiring { subscription: subscription?, expires_at },
            Event::Test(_) => Own::Test { subscription: subscription? },
            Event::Messages(_) | Event::Closed(_) => return None,
        };
        Some(own.render(&self.topic, MessageId::random(), Timestamp::now()))
    }

    /// Waits until there may be more to read, or the stream may have ended. It is safe to cancel.
    pub async fn changed(&mut self) {
        self.follower.changed().await;
    }

    /// Fails if the stream has ended.
    pub fn check(&self) -> Result<(), End> {
        self.follower.ended().map_or(Ok(()), |closed| Err(closed.into()))
    }

    pub fn ack(&self, position: u64) -> Result<(), End> {
        self.follower.ack(position).map_err(|error| self.check().err().unwrap_or_else(|| error.into()))
    }
}
