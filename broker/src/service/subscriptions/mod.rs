//! Operations on subscriptions: creating and changing them, consent, and their rows.

mod consent;
mod create;
mod manage;
mod retry;
mod rows;
mod start;
mod unsubscribe;

pub use consent::Confirmed;
