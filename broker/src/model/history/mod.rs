//! What happened to a message at a subscriber, without a write for every delivery.
//!
//! A failed attempt is a row, and so is each email and SMS. Other successful sends are packed into their
//! block's delivery log. All else that is settled is part of a settlement: ranges of positions with one outcome
//! and one time.

mod attempt;
mod dead_letter;
mod delivery;
mod loss;
mod settlement;

use std::time::Duration;

pub use attempt::{Attempt, AttemptOutcome};
pub(crate) use dead_letter::NewDeadLetter;
pub use dead_letter::{DeadLetter, DeadLetters};
pub use delivery::{Delivery, DeliveryState, DeliveryStatus};
pub(crate) use loss::{Loss, LossCause};
pub(crate) use settlement::Span;
pub use settlement::{Outcome, Settlement};

/// How long release 0.1.0 kept attempts, settlements and dead letters, and how long they are kept by default.
pub(crate) const DEFAULT_HISTORY_RETENTION: Duration = Duration::from_hours(14 * 24);

/// A held message's `held_until` is always this long after it was last needed, whatever the setting is. The purge
/// allows for the difference, so that a new setting also applies to the copies that are already stored.
pub(crate) const HELD_UNTIL_OFFSET: Duration = Duration::from_hours(14 * 24);
