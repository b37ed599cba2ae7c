//! Operations of consumers that fetch their messages: pulling, following and peeking, and their backlog.

mod follow;
mod follower;
mod pull;
mod release;
mod status;

pub use follow::Peeked;
pub use follower::{Closed, Event, Follower};
