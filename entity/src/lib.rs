//! Belfry's tables.
