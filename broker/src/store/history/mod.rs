//! The rows of delivery history: attempts, dead letters, the delivery log and settlements.

mod attempts;
mod dead_letters;
mod deliveries;
mod settlements;

pub(crate) use attempts::{insert_attempts, insert_attempts_of};
pub(crate) use dead_letters::{
    dead_letter_of, insert_dead_letters, read_held_message, remove_dead_letters, replay_queue,
};
pub(crate) use deliveries::{delivered_settlements, deliveries_at, delivery_row, insert_deliveries};
pub(crate) use settlements::{put_spans, settlements_of};
