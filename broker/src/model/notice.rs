//! Belfry's own messages to an endpoint: confirmation requests, reminders and tests.

use std::sync::Arc;
use std::time::Duration;

use super::word::words;
use crate::model::{Link, MessageId, State, Subscription, Timestamp};

const LINK_LIFETIME: Duration = Duration::from_hours(48);

words!(NoticeKind, "notice" {
    Confirm = "confirm",
    Expiring = "expiring",
    Test = "test",
    /// Tells an endpoint that it has unsubscribed, and how to undo that.
    Farewell = "farewell",
});

/// A notice that this node has claimed, and must finish.
pub struct Notice {
    /// The same on every attempt.
    pub id: MessageId,
    pub kind: NoticeKind,
    pub subscription: Arc<Subscription>,
    /// Counts from 1.
    pub attempt: u32,
    pub created_at: Timestamp,
}

impl Notice {
    /// The token of a confirmation link that lasts 48 hours from now.
    pub fn confirmation_link(&self) -> String {
        self.subscription.link(Link::Confirm { until: Timestamp::now() + LINK_LIFETIME })
    }
}

impl NoticeKind {
    /// Whether it goes to an endpoint that has not agreed, and so counts against that endpoint's limits.
    pub(crate) fn is_limited(self) -> bool {
        matches!(self, Self::Confirm | Self::Farewell)
    }

    pub(crate) fn suits(self, subscription: &Subscription) -> bool {
        match (self, subscription.state()) {
            (Self::Confirm, state) => matches!(state, State::Pending | State::Cancelled),
            (Self::Expiring, State::Active) => subscription.lifecycle.reminded,
            (Self::Test, State::Active) | (Self::Farewell, State::Cancelled) => true,
            _ => false,
        }
    }
}
