//! Descriptors that are kept for when there are no others. Without one a connection cannot even be
//! refused, and its client would wait unanswered.

use std::io::{PipeReader, pipe};

const RESERVED_FDS: usize = 8;

#[derive(Default)]
pub(super) struct ReservedFds(Vec<PipeReader>);

impl ReservedFds {
    pub fn is_full(&self) -> bool {
        self.0.len() == RESERVED_FDS
    }

    /// Takes back those that were given up. False while descriptors are short.
    pub fn refill(&mut self) -> bool {
        while !self.is_full() {
            let Ok((fd, _)) = pipe() else { return false };
            self.0.push(fd);
        }
        true
    }

    /// False if none is left.
    pub fn release_one(&mut self) -> bool {
        self.0.pop().is_some()
    }
}
