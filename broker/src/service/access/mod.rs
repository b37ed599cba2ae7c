//! Who is calling, and what they may do.

mod caller;
mod delegate;
mod key;
mod keys;
mod projects;
mod quotas;
mod withheld;

pub use caller::Caller;
pub(crate) use caller::Need;
pub(crate) use key::check_rate;
pub use key::{Key, Rights, Role, rate_quota};
pub use keys::NewKey;
pub use projects::{DEFAULT_PROJECT, Project};
pub use quotas::Quotas;
