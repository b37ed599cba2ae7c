//! Operations on subscriptions: creating and changing them, consent, and their rows.

mod bulk;
mod consent;
mod count;
mod create;
mod list;
mod manage;
mod opt_outs;
mod reading;
mod removal;
mod retry;
mod rows;
mod sms_senders;
mod standing;
mod start;
mod unsubscribe;
mod unsubscribe_links;
mod update;

pub use consent::Confirmed;
pub(crate) use rows::BATCH;
