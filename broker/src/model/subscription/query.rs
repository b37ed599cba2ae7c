//! Which subscriptions to list, and in what order.

use crate::model::{State, Subscription, SubscriptionId, Timestamp, TopicName, Transport};

/// By default, all in the caller's project, oldest first.
#[derive(Clone, Copy, Default)]
#[non_exhaustive]
pub struct SubscriptionQuery<'a> {
    pub topic: Option<&'a TopicName>,
    pub owner: Option<&'a str>,
    pub format: Option<&'a str>,
    pub transport: Option<Transport>,
    pub state: Option<State>,
    pub order: ListOrder<'a>,
}

/// An order, and the sort key after which to go on. No subscription need have that key any more.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum ListOrder<'a> {
    /// By `created_at`, and then by id.
    OldestFirst(Option<(Timestamp, SubscriptionId)>),
    NewestFirst(Option<(Timestamp, SubscriptionId)>),
    /// Only those that have a name, by its bytes. It needs a `format` to be quick.
    ByName(&'a str),
}

impl Default for ListOrder<'_> {
    fn default() -> Self {
        Self::OldestFirst(None)
    }
}

impl SubscriptionQuery<'_> {
    /// What a row shows only roughly: a state can change with time alone.
    pub(crate) fn has_state_of(&self, subscription: &Subscription) -> bool {
        self.state.is_none_or(|state| state == subscription.state())
    }
}
