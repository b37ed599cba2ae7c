//! Belfry's worker pool, transports and wire formats.
//!
//! The pool takes messages from the broker, a [`format`] turns them into what its subscribers
//! expect, a [`transport`] makes one attempt and reports, and the pool decides what follows.

pub mod crypto;
mod dispatch;
pub mod format;
mod gate;
mod links;
mod metrics;
mod outbound;
mod signer;
pub mod templates;
pub mod transport;

pub use dispatch::Pool;
pub use gate::Gatekeeper;
pub use links::Links;
pub use metrics::Metrics;
pub use outbound::Outbound;
