//! Names from release 0.1.0 that have been replaced. They stay so that older programs still compile.

#[doc(hidden)]
pub use crate::cursor::Disposition as Fate;
use crate::{Caller, Cursor, Rights};

impl Caller {
    #[deprecated(note = "renamed to `Caller::preauthenticated`")]
    pub fn vouched(project: &str, owner: &str, rights: Rights) -> Self {
        Self::preauthenticated(project, owner, rights)
    }
}

impl Cursor {
    #[deprecated(note = "renamed to `Cursor::wake_count`")]
    pub fn rings(&self) -> u64 {
        self.wake_count()
    }

    #[deprecated(note = "renamed to `Cursor::woken_since`")]
    pub async fn rung_since(&self, seen: u64) {
        self.woken_since(seen).await;
    }
}
