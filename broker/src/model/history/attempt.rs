//! A send that has its own row in the history.

use std::time::Duration;

use crate::model::word::words;
use crate::model::{MessageId, Timestamp};

words!(AttemptOutcome, "outcome" {
    Delivered = "delivered",
    /// It may work another time.
    Failed = "failed",
    /// The peer will never accept this message.
    Rejected = "rejected",
    /// The peer will never accept any message.
    Gone = "gone",
    /// A receipt: the carrier says that the phone has it.
    Received = "received",
    /// A receipt: the carrier accepted it, and then could not deliver it.
    Undelivered = "undelivered",
});

#[derive(Clone, Debug)]
pub struct Attempt {
    pub message: MessageId,
    /// None for Belfry's own messages.
    pub position: Option<u64>,
    pub outcome: AttemptOutcome,
    /// The peer's own code.
    pub status: Option<i32>,
    pub error: Option<String>,
    /// The start of the peer's reply. Not kept on a sensitive topic.
    pub reply: Option<String>,
    pub provider: Option<String>,
    /// The provider's id for the message.
    pub reference: Option<String>,
    pub duration: Duration,
    pub time: Timestamp,
}

impl Attempt {
    /// False for a carrier's receipt.
    pub(crate) fn is_send(&self) -> bool {
        !matches!(self.outcome, AttemptOutcome::Received | AttemptOutcome::Undelivered)
    }
}
