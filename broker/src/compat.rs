//! Names from release 0.1.0 that have been replaced. They stay so that older programs still compile.

#[doc(hidden)]
pub use crate::cursor::Disposition as Fate;
use crate::{Caller, Rights};

impl Caller {
    #[deprecated(note = "renamed to `Caller::preauthenticated`")]
    pub fn vouched(project: &str, owner: &str, rights: Rights) -> Self {
        Self::preauthenticated(project, owner, rights)
    }
}
