//! Belfry's tables, one per file. Times are microseconds since the Unix epoch.

pub mod api_key;
pub mod attempt;
pub mod change;
pub mod data_key;
pub mod dead_letter;
pub mod delivery;
pub mod event;
pub mod held_message;
pub mod log_head;
pub mod message;
pub mod node;
pub mod notice;
pub mod opt_out;
pub mod progress;
pub mod progress_block;
pub mod project;
pub mod record;
pub mod settlement;
pub mod shard;
pub mod subscription;
pub mod template;
pub mod topic;
pub mod unsubscribe_link;
