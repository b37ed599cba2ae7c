//! What SMN knows of a topic and the core does not. It is kept in the topic's metadata.

use std::collections::BTreeMap;

use belfry_broker::{Result, TopicSettings};
use serde::{Deserialize, Serialize};

use crate::render::Recipient;
use crate::request::Request;

const KEY: &str = "smn";

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Profile {
    /// The sender's name in email.
    pub display_name: String,
    /// Opens a confirmation request to a person.
    pub introduction: String,
    pub enterprise_project_id: Option<String>,
    pub tags: BTreeMap<String, String>,
}

impl Profile {
    /// Blank for a topic that another API made.
    pub fn of(settings: &TopicSettings) -> Self {
        settings.metadata.get(KEY).and_then(|stored| Self::deserialize(stored).ok()).unwrap_or_default()
    }

    pub fn store(&self, settings: &mut TopicSettings) -> Result<()> {
        settings.metadata.insert(KEY.into(), serde_json::to_value(self)?);
        Ok(())
    }

    pub(super) fn for_sending(to: &Recipient) -> Self {
        to.context
            .broker
            .topic_of(&to.subscription)
            .map(|topic| Self::of(&topic.settings))
            .unwrap_or_default()
    }

    pub(super) fn add_introduction(&self, request: &mut Request) {
        match request {
            _ if self.introduction.is_empty() => {}
            Request::Email(email, _) => email.text = format!("{}\n\n{}", self.introduction, email.text),
            Request::Sms(request) => {
                request.sms.text = format!("{}\n{}", self.introduction, request.sms.text)
            }
            _ => {}
        }
    }

    pub(super) fn set_sender_name(self, mut request: Request) -> Request {
        if let Request::Email(email, _) = &mut request {
            email.sender_name = Some(self.display_name).filter(|name| !name.is_empty());
        }
        request
    }
}
