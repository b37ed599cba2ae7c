//! What happened to a message at a subscriber, without a write for every delivery.
//!
//! A failed attempt is a row, and so is each email and SMS. Everything that is settled is also part
//! of a settlement: ranges of positions with one outcome and one time.

mod attempt;
mod dead_letter;
mod delivery;
mod loss;
mod settlement;

use std::time::Duration;

pub use attempt::{Attempt, AttemptOutcome};
pub(crate) use dead_letter::NewDeadLetter;
pub use dead_letter::{DeadLetter, DeadLetters};
pub use delivery::{Delivery, DeliveryState};
pub(crate) use loss::{Loss, LossCause};
pub(crate) use settlement::Span;
pub use settlement::{Outcome, Settlement};

/// How long attempts, settlements and dead letters are kept.
pub(crate) const KEPT_FOR: Duration = Duration::from_hours(14 * 24);
