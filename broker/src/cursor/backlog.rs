//! A subscription's backlog, as far as it is known without reading the log.

use super::Cursor;

impl Cursor {
    pub(crate) fn known_backlog(&self) -> u64 {
        self.known_backlog_from().map_or(0, |(_, count)| count)
    }

    /// The position of the oldest unsettled message and their number, if there are any.
    pub(crate) fn known_backlog_from(&self) -> Option<(u64, u64)> {
        let mut state = self.state.lock();
        state.skip_unwanted();
        let (progress, bounds) = (&state.progress, self.feed.bounds());
        let count =
            progress.open().len() as u64 + bounds.head.saturating_sub(progress.cursor().max(bounds.first));
        (count > 0).then(|| (progress.first_unsettled(), count))
    }
}
