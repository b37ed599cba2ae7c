//! Belfry's worker pool, transports and wire formats.
