//! What sending has shown about a subscription's endpoint.
//!
//! It is saved with the subscription's progress, so it costs no write of its own, and it outlasts a
//! restart or a move to another node.

use serde::{Deserialize, Serialize};

use crate::model::Timestamp;

/// Decides which part of the pool's capacity a subscription's sends use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Health {
    /// It accepts messages promptly.
    Healthy,
    /// It is slow, or failing.
    Degraded,
    /// Nothing is known. An unknown value from a newer release is also read as this.
    #[default]
    #[serde(other)]
    Untried,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct EndpointRecord {
    /// The subscription's `link_epoch`, which changes with the endpoint.
    pub epoch: Option<u16>,
    pub health: Health,
    /// The latest of the failures since `failing_since`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failed_at: Option<Timestamp>,
    /// The subscription's `retry_requested_at`, once that has been acted on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retried_at: Option<Timestamp>,
    /// The endpoint has asked to be sent nothing before this.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry_after: Option<Timestamp>,
}

impl EndpointRecord {
    /// Fills in what release 0.1.0 did not save. It saved progress after each failure.
    pub fn completed(self, failing: bool, saved_at: Timestamp) -> Self {
        if failing && self.failed_at.is_none() {
            Self { health: Health::Degraded, failed_at: Some(saved_at), ..self }
        } else {
            self
        }
    }
}
