//! Where a subscription's backlog starts.

use super::Cursor;

impl Cursor {
    /// The position of the oldest unsettled message, as far as it is known without reading the log.
    pub(crate) fn backlog_start(&self) -> Option<u64> {
        (self.known_backlog() > 0).then(|| self.state.lock().progress.first_unsettled())
    }
}
