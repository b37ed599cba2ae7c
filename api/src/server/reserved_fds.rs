//! File descriptors held in reserve for when the process runs out. Without a free one the server cannot
//! even refuse a connection, and the client would wait with no answer.

use std::io::{PipeReader, pipe};

const RESERVED_FDS: usize = 8;

#[derive(Default)]
pub(super) struct ReservedFds(Vec<PipeReader>);

impl ReservedFds {
    pub fn is_full(&self) -> bool {
        self.0.len() == RESERVED_FDS
    }

    /// Reopens the descriptors that were released. Returns false while the process is short of them.
    pub fn refill(&mut self) -> bool {
        while !self.is_full() {
            let Ok((fd, _)) = pipe() else { return false };
            self.0.push(fd);
        }
        true
    }

    /// Returns false if none is left.
    pub fn release_one(&mut self) -> bool {
        self.0.pop().is_some()
    }
}
