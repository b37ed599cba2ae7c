//! Operations on topics and their messages.

mod deletion;
mod index;
mod lookup;
mod manage;
mod publish;

pub(crate) use deletion::TopicLabel;
pub use index::Index;
pub use publish::Publish;
pub(crate) use publish::message_not_found;
