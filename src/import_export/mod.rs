//! Subscriptions in CSV files: reading those that people have, and writing ones that are safe to open.

mod cell;
mod consent;
mod entry;
mod export;
mod import;
mod sheet;

pub use export::Export;
pub use import::Import;
