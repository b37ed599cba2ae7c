//! Belfry's core: keys, topics, the log, subscriptions and progress.
