//! Belfry's typed settings.
