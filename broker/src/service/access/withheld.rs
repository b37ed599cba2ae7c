//! Parts of a topic that are hidden from a key, beyond what its own filter says.

use crate::model::{Caller, Content, Filter, Key, Role, Subscription};
use crate::service::Broker;

impl Broker {
    fn withheld(&self, key: &Key, topic: &str) -> Option<Filter> {
        (key.rights.role != Role::Admin).then(|| self.0.gate.withheld(key, topic)).flatten()
    }

    /// The filter that applies to a subscription that this key makes, in addition to the subscription's own.
    pub(crate) fn key_filter(&self, key: &Key, topic: &str) -> Filter {
        let mut filter = key.rights.filter.clone();
        filter.none_of.extend(self.withheld(key, topic));
        filter
    }

    /// Whether this is a stored key of the subscription's owner, and may receive all of the subscription's
    /// messages.
    pub(crate) fn entitles(&self, key: &Key, subscription: &Subscription) -> bool {
        !key.is_preauthenticated()
            && (&*key.project, &key.owner) == (&*subscription.project, &subscription.owner)
            && key.rights.may_receive(subscription)
            && self.is_withheld_from_both(key, subscription)
    }

    /// False if the subscription receives messages that are hidden from the caller. That can happen if
    /// another key of the same owner made it.
    pub(crate) fn may_share(&self, caller: &Caller, subscription: &Subscription) -> bool {
        caller.key().is_none_or(|key| self.is_withheld_from_both(key, subscription))
    }

    /// Whether a caller who manages the subscription may read a message that it was once sent. The key that
    /// gave the right to that may be gone.
    pub(crate) fn may_read_back(
        &self,
        caller: &Caller,
        subscription: &Subscription,
        content: &Content,
    ) -> bool {
        caller.is_admin()
            || (subscription.key_filter.matches(content)
                && (!subscription.lifecycle.is_revoked()
                    || caller.key().is_some_and(|key| self.entitles(key, subscription))))
    }

    fn is_withheld_from_both(&self, key: &Key, subscription: &Subscription) -> bool {
        let withheld = self.withheld(key, &subscription.topic);
        withheld.is_none_or(|withheld| subscription.key_filter.none_of.contains(&withheld))
    }
}
