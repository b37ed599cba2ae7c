//! What a subscriber may know of a topic.

use std::sync::Arc;

use crate::catalog::Topic;
use crate::model::{Caller, Missing, Result, Role, TopicName};
use crate::service::Broker;

impl Broker {
    /// A topic that the caller may subscribe to, for APIs whose subscriptions show or are bounded
    /// by its settings.
    pub async fn subscribable_topic(&self, caller: &Caller, name: &TopicName) -> Result<Arc<Topic>> {
        caller.require_on(Role::Subscribe, name)?;
        self.synchronize().await?;
        self.open_topic(caller, name, &Missing::Refuse).await
    }
}
