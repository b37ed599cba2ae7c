//! What happened to a message at a subscriber, without a write for every delivery.
//!
//! A failed attempt is a row, and so is each email and SMS. Everything that is settled is also part
//! of a settlement: ranges of positions with one outcome and one time.

mod attempts;
mod dead_letters;
mod deliveries;
mod receipts;
mod settlements;

use std::time::Duration;

pub(crate) use attempts::insert_attempts;
pub use attempts::{Attempt, AttemptOutcome};
pub(crate) use dead_letters::{Buried, held_message, insert_dead_letters, remove_dead_letters, replay_queue};
pub use dead_letters::{DeadLetter, DeadLetters};
pub use deliveries::{Delivery, DeliveryState};
pub use settlements::{Outcome, Settlement};
pub(crate) use settlements::{Span, put_spans};

/// How long attempts, settlements and dead letters are kept.
pub(crate) const KEPT_FOR: Duration = Duration::from_hours(14 * 24);
