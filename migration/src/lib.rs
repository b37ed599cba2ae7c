//! Belfry's schema migrations.
