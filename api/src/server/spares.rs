//! Descriptors that are kept for when there are no others. Without one a connection cannot even be
//! refused, and its client would wait unanswered.

use std::io::{PipeReader, pipe};

const SPARES: usize = 8;

#[derive(Default)]
pub(super) struct Spares(Vec<PipeReader>);

impl Spares {
    pub fn are_complete(&self) -> bool {
        self.0.len() == SPARES
    }

    /// Takes back those that were given up. False while descriptors are short.
    pub fn refill(&mut self) -> bool {
        while !self.are_complete() {
            let Ok((spare, _)) = pipe() else { return false };
            self.0.push(spare);
        }
        true
    }

    /// False if none is left.
    pub fn give_up_one(&mut self) -> bool {
        self.0.pop().is_some()
    }
}
