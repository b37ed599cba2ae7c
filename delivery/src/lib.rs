//! Belfry's worker pool, transports and wire formats.

pub mod crypto;
pub mod transport;
