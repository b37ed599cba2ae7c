//! Parsing URNs. Any region is accepted, so that a URN written for a vendor's cloud keeps working.

use belfry_broker::{SubscriptionId, TopicName};

use super::refusal::{Reason, Result};

#[derive(Debug, PartialEq, Eq)]
pub(super) struct TopicUrn {
    pub project: String,
    pub name: TopicName,
}

impl TopicUrn {
    /// The name may be any that Belfry accepts, since other APIs create topics too.
    pub fn parse(text: &str) -> Result<Self> {
        let parsed = match text.splitn(5, ':').collect::<Vec<_>>()[..] {
            ["urn", "smn", _, project, name] => {
                name.parse().ok().map(|name| Self { project: project.into(), name })
            }
            _ => None,
        };
        parsed.ok_or_else(|| Reason::TopicUrn.because("A topic's URN is urn:smn:<region>:<project>:<name>."))
    }
}

pub(super) struct SubscriptionUrn {
    pub topic: TopicUrn,
    pub id: SubscriptionId,
}

impl SubscriptionUrn {
    pub fn parse(text: &str) -> Result<Self> {
        let parsed = text.rsplit_once(':').and_then(|(topic, id)| {
            Some(Self { topic: TopicUrn::parse(topic).ok()?, id: SubscriptionId::from_hex(id)? })
        });
        parsed.ok_or_else(|| {
            Reason::SubscriptionUrn.because("A subscription's URN is its topic's, a colon and 32 hex digits.")
        })
    }
}
