//! Messages that a subscription will never get, and why.

use serde::{Deserialize, Serialize};

use super::Outcome;
use crate::model::word::words;

words!(LossCause, "cause" {
    Retention = "retention",
    Ttl = "ttl",
    /// It is stored, but cannot be decoded.
    Damaged = "damaged",
    /// The storage no longer has it, although retention has not reached it.
    Missing = "missing",
    /// A client reconnected too late, or asked for more than its API lets it recover.
    Recovery = "recovery",
});

impl LossCause {
    /// In the order of their discriminants.
    pub(crate) const ALL: [Self; 5] =
        [Self::Retention, Self::Ttl, Self::Damaged, Self::Missing, Self::Recovery];

    pub(crate) fn outcome(self) -> Outcome {
        if self == Self::Ttl { Outcome::Expired } else { Outcome::Lost }
    }

    pub(crate) fn reason(self) -> &'static str {
        match self {
            Self::Retention => "Retention ended before delivery.",
            Self::Ttl => "The TTL ran out before delivery.",
            Self::Damaged => "What is stored is damaged, and cannot be read.",
            Self::Missing => "The storage has lost messages that it had accepted.",
            Self::Recovery => "The client resumed at a later message.",
        }
    }
}

/// `count` messages between `from` and `to`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Loss {
    pub cause: LossCause,
    pub count: u64,
    pub from: u64,
    pub to: u64,
}

impl Loss {
    /// Adds a loss that has the same cause.
    pub fn add(&mut self, other: Self) {
        self.count = self.count.saturating_add(other.count);
        (self.from, self.to) = (self.from.min(other.from), self.to.max(other.to));
    }
}
