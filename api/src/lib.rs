//! Belfry's HTTP interfaces.
