//! Operations on topics and their messages.

mod index;
mod lookup;
mod manage;
mod publish;

pub use index::Index;
pub use publish::Publish;
pub(crate) use publish::message_not_found;
