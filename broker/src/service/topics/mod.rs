//! Operations on topics and their messages.

mod lookup;
mod manage;
mod publish;

pub use publish::Publish;
pub(crate) use publish::message_not_found;
