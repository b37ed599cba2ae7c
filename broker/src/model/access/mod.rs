//! Who is calling, and what they may do.

mod caller;
mod delegate;
mod key;
mod project;

pub use caller::Caller;
pub(crate) use caller::Credential;
pub use key::{Key, NewKey, Rights, Role, rate_quota};
pub(crate) use key::{check_owner, check_rate};
pub use project::{DEFAULT_PROJECT, Project, Quotas};
