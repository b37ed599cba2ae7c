//! What a subscriber may know of a topic.

use std::sync::Arc;

use crate::catalog::Topic;
use crate::model::{Caller, Message, Missing, Result, Role, Timestamp, TopicName};
use crate::service::Broker;

impl Broker {
    /// A topic that the caller may subscribe to, for APIs whose subscriptions show or are bounded
    /// by its settings.
    pub async fn subscribable_topic(&self, caller: &Caller, name: &TopicName) -> Result<Arc<Topic>> {
        caller.require_on(Role::Subscribe, name)?;
        self.synchronize().await?;
        self.open_topic(caller, name, &Missing::Refuse).await
    }

    /// The message at a position, for following a reference to it. It is None unless a subscription that the
    /// caller made now could get it unencrypted, so a reference gives a key no extra access.
    pub async fn subscribable_message(
        &self,
        caller: &Caller,
        name: &TopicName,
        position: u64,
    ) -> Result<Option<Arc<Message>>> {
        let Ok(key) = caller.require_on(Role::Subscribe, name) else { return Ok(None) };
        let topic = self.look_up(|catalog| catalog.topic(caller.project(), name)).await?;
        // Else a consumer would take the message for gone, and acknowledge the reference.
        self.0.catalog.require_readable_topic(caller.project(), name)?;
        let Some(topic) = topic.filter(|topic| !topic.settings.sensitive) else { return Ok(None) };
        if position >= topic.feed.head() {
            self.see_latest(&topic.feed).await?;
        }
        let (message, now) = (topic.feed.get(position).await?, Timestamp::now());
        Ok(message.filter(|message| {
            message.published_at >= topic.feed.cutoff(now)
                && !message.is_expired(now)
                && self.key_filter(key, name).matches(&message.content)
        }))
    }
}
