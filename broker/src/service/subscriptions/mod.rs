//! Operations on subscriptions: creating and changing them, consent, and their rows.

mod consent;
mod create;
mod manage;
mod rows;
mod start;
mod unsubscribe;

pub use consent::Confirmed;
