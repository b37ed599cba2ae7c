//! The size of a log, kept up to date by measuring only what has changed.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Bounds;
use crate::model::Result;

/// Positions per block. After a trim, only the block in which it ended is measured again.
const BLOCK: u64 = 512;

#[derive(Default)]
pub(crate) struct LogSize {
    measured: Bounds,
    /// Bytes, by the block's number.
    blocks: BTreeMap<u64, u64>,
}

fn rest_of_block(from: u64, end: u64) -> Range<u64> {
    from..end.min((from / BLOCK + 1) * BLOCK)
}

impl LogSize {
    /// The bytes of the messages within `bounds`. `measure` gives those of a range of positions. If it
    /// fails or is cut short, what was measured so far is kept.
    pub async fn update<F: Future<Output = Result<u64>>>(
        &mut self,
        Bounds { first, head }: Bounds,
        measure: impl Fn(Range<u64>) -> F,
    ) -> Result<u64> {
        if !(self.measured.first..self.measured.head).contains(&first) || head < self.measured.head {
            *self = Self { measured: Bounds { first, head: first }, blocks: BTreeMap::new() };
        }
        if self.measured.first < first {
            let kept = measure(rest_of_block(first, self.measured.head)).await?;
            self.blocks = self.blocks.split_off(&(first / BLOCK));
            self.blocks.insert(first / BLOCK, kept);
            self.measured.first = first;
        }
        while self.measured.head < head {
            let new = rest_of_block(self.measured.head, head);
            let bytes = measure(new.clone()).await?;
            *self.blocks.entry(new.start / BLOCK).or_default() += bytes;
            self.measured.head = new.end;
        }
        Ok(self.blocks.values().sum())
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[tokio::test]
    async fn the_size_follows_the_bounds_and_reads_only_what_changed() {
        let (mut size, read) = (LogSize::default(), Cell::new(0));
        // A message is as large as its position.
        let measure = |positions: Range<u64>| {
            read.set(read.get() + positions.end - positions.start);
            std::future::ready(Ok(positions.sum::<u64>()))
        };
        for (first, head, reads) in [
            (0, 0, 0),
            (0, 2000, 2000),
            (0, 2000, 0),
            (0, 2003, 3),
            (1000, 2003, 24),
            (1024, 2100, 512 + 97),
            (2090, 2100, 10),
            (2100, 2100, 0),
            (5000, 5010, 10),
            (5000, 5005, 5),
            (40, 50, 10),
        ] {
            let bytes = size.update(Bounds { first, head }, measure).await.unwrap();
            assert_eq!((bytes, read.take()), ((first..head).sum(), reads), "{first}..{head}");
        }
    }
}
