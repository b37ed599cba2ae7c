//! Link events, and resolving them. A link has the type `$>`, and data such as `7@orders-1`.

use std::sync::Arc;

use belfry_broker::{Content, Error, Message, Role, TopicName};
use serde_json::json;

use super::event::METADATA_KEY;
use super::request::Request;

pub(super) const LINK_TYPE: &str = "$>";

/// An event in its stream.
pub(super) struct Record {
    pub stream: String,
    pub message: Arc<Message>,
    /// An entry of an index, written as a link. It is None for a caller who may not know of its target.
    as_link: Option<Content>,
}

impl Record {
    fn new(request: &Request, stream: &str, message: Arc<Message>) -> Self {
        let origin = message.content.origin();
        let known = origin.filter(|origin| request.caller.require_on(Role::Subscribe, &origin.topic).is_ok());
        let as_link = known.map(|origin| {
            let mut link = Content::text(format!("{}@{}", origin.position, origin.topic));
            link.kind = LINK_TYPE.into();
            link.metadata.insert(METADATA_KEY.into(), json!({"$o": origin.topic}).to_string().into());
            link
        });
        Self { stream: stream.into(), message, as_link }
    }

    pub fn content(&self) -> &Content {
        self.as_link.as_ref().unwrap_or(&self.message.content)
    }

    fn target(&self) -> Option<(TopicName, u64)> {
        let text = Some(self.content()).filter(|content| content.kind == LINK_TYPE)?.as_text()?;
        let (number, stream) = text.split_once('@')?;
        Some((stream.parse().ok()?, number.parse().ok()?))
    }

    /// The event that this links to, if it is there and the caller may have it.
    async fn follow(&self, request: &Request) -> Result<Option<Self>, Error> {
        let Some((stream, number)) = self.target() else { return Ok(None) };
        let found = request.app.broker.subscribable_message(&request.caller, &stream, number).await?;
        let meant = found.filter(|found| self.message.content.origin().is_none_or(|own| own.id == found.id));
        Ok(meant.map(|message| Self::new(request, &stream, message)))
    }
}

/// An event as a reader gets it.
pub(super) struct Resolved {
    pub event: Record,
    /// The link that led to it. A link that was not followed, or leads nowhere, is itself the `event`.
    pub link: Option<Record>,
}

impl Resolved {
    pub async fn new(
        request: &Request,
        stream: &str,
        message: Arc<Message>,
        follow: bool,
    ) -> Result<Self, Error> {
        let record = Record::new(request, stream, message);
        let mut target = if follow { record.follow(request).await? } else { None };
        // Where a stream of the category has a link, Kurrent's category stream links to that link's target.
        if record.as_link.is_some()
            && let Some(inner) = target.as_ref().filter(|inner| inner.content().kind == LINK_TYPE)
        {
            target = inner.follow(request).await?;
        }
        Ok(match target {
            Some(event) => Self { event, link: Some(record) },
            None => Self { event: record, link: None },
        })
    }

    /// The record in the stream that is being read.
    pub fn original(&self) -> &Record {
        self.link.as_ref().unwrap_or(&self.event)
    }

    pub fn size(&self) -> usize {
        self.event.message.size() + self.link.as_ref().map_or(0, |link| link.message.size())
    }
}
