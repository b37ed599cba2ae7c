//! Progress in memory, together with what has happened since it was last saved.

use std::ops::Range;
use std::sync::{Arc, Weak};

use tokio::sync::oneshot;

use super::Progress;
use super::progress::PlainRow;
use crate::log::Watch;
use crate::model::{
    Attempt, LoggedDelivery, Loss, LossCause, Message, NewDeadLetter, Outcome, Result, Selector, Span,
    Subscription, Timestamp,
};
use crate::store::SavedProgress;

/// While saves fail, no more is handed out once this much is unsaved. It bounds the memory that
/// the journal takes, and what a crash repeats.
const MAX_UNSAVED: usize = 20_000;

/// No row has this version, or the one after it.
const INVALID_VERSION: i64 = -2;

/// The result of a save, for those who waited for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Saved {
    Yes,
    /// Someone else saved first. The change is undone, and can be made again.
    Conflict,
}

pub(super) type Waiter = oneshot::Sender<Result<Saved>>;

/// Records that must be written in the same transaction as the progress that they belong to.
#[derive(Default)]
pub(super) struct Journal {
    pub attempts: Vec<Attempt>,
    pub deliveries: Vec<LoggedDelivery>,
    pub settled: Vec<(Outcome, Range<u64>)>,
    pub dead_letters: Vec<NewDeadLetter>,
    /// The numbers of dead letters that are open again.
    pub reopened: Vec<u64>,
    /// How many messages were lost, by cause, for the metrics.
    pub lost: [u64; LossCause::ALL.len()],
    /// Losses that were taken out of the progress, to be raised as system events.
    pub reports: Vec<Loss>,
    weight: usize,
}

impl Journal {
    pub fn is_empty(&self) -> bool {
        self.weight == 0 && self.reopened.is_empty() && self.reports.is_empty()
    }

    /// Whether all that it holds goes into the block's row.
    pub fn has_only_deliveries(&self) -> bool {
        self.weight == self.deliveries.len() && self.reopened.is_empty() && self.reports.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.weight >= MAX_UNSAVED
    }

    pub fn attempt(&mut self, attempt: Attempt) {
        self.weight += 10;
        self.attempts.push(attempt);
    }

    pub fn delivered(&mut self, delivery: LoggedDelivery) {
        self.weight += 1;
        self.deliveries.push(delivery);
    }

    pub fn settle(&mut self, outcome: Outcome, positions: Range<u64>) {
        if positions.is_empty() {
            return;
        }
        self.weight += 1;
        match self.settled.last_mut() {
            Some((last, range)) if *last == outcome && range.end == positions.start => {
                range.end = positions.end
            }
            _ => self.settled.push((outcome, positions)),
        }
    }

    /// For when unsaved progress is discarded. Keeps the history, which did happen, and drops what depended
    /// on that progress. Returns whether that leaves dead letters to be replayed.
    pub fn forget_moves(&mut self) -> bool {
        self.dead_letters.clear();
        (self.lost, self.reports) = Default::default();
        self.settled.retain(|(outcome, _)| *outcome != Outcome::Dead);
        !std::mem::take(&mut self.reopened).is_empty()
    }

    /// Puts back what a failed save had taken.
    pub fn restore(&mut self, earlier: Self) {
        let later = std::mem::replace(self, earlier);
        self.attempts.extend(later.attempts);
        self.deliveries.extend(later.deliveries);
        self.settled.extend(later.settled);
        self.dead_letters.extend(later.dead_letters);
        self.reopened.extend(later.reopened);
        self.lost.iter_mut().zip(later.lost).for_each(|(count, more)| *count += more);
        self.reports.extend(later.reports);
        self.weight += later.weight;
    }
}

pub(super) struct CursorState {
    pub progress: Progress,
    pub journal: Journal,
    pub selector: Arc<Selector>,
    pub watch: Option<Watch>,
    /// The version of the row that `progress` is based on.
    pub version: i64,
    /// What that row holds, if it has no exceptions.
    pub plain_row: Option<PlainRow>,
    pub saved_cursor: u64,
    /// Rises when `progress` is replaced or a seek moves it, which invalidates whatever was planned from it.
    pub generation: u64,
    pub queued: bool,
    pub saving: bool,
    pub waiters: Vec<Waiter>,
    /// The latest settlement rows, which the next save extends rather than adding rows.
    pub spans: Vec<Span>,
    /// Rises when dead letters are marked for replay; zero when none is.
    pub replays: u64,
    pub unsaved_ack: Option<u64>,
    /// How often followers have recorded a miss, and how many of those are known to be saved.
    pub misses: u64,
    pub saved_misses: u64,
    /// The next save is a seek, which any node may make.
    pub sought: bool,
    /// A save is scheduled for the losses that may not be reported yet.
    pub report_queued: bool,
    /// The last worker has left work behind, and will have the cursor woken for it.
    pub is_parked: bool,
    /// Earlier versions of the subscription. Whoever holds one may ask for the present one without I/O.
    pub replaced: Vec<Weak<Subscription>>,
}

impl CursorState {
    pub fn new(saved: &SavedProgress, selector: Selector) -> Result<Self> {
        let mut progress = Progress::from_saved(saved)?;
        // The row may come from a backup. Starting serials from the clock avoids those that were issued after
        // the backup, so a receipt from that time settles nothing.
        progress.raise_serial(Timestamp::now().micros().max(0) as u64);
        Ok(Self {
            plain_row: progress.plain_row(),
            progress,
            journal: Journal::default(),
            selector: selector.shared(),
            watch: None,
            version: saved.row.version,
            saved_cursor: saved.cursor(),
            generation: 0,
            queued: false,
            saving: false,
            waiters: Vec::new(),
            spans: Vec::new(),
            replays: 0,
            unsaved_ack: None,
            misses: 0,
            saved_misses: 0,
            sought: false,
            report_queued: false,
            is_parked: false,
            replaced: Vec::new(),
        })
    }

    /// Moves the cursor past the messages that the feed knows do not match this subscription.
    pub fn skip_unwanted(&mut self) {
        if let Some(watch) = &self.watch {
            self.progress.pass(watch.skip(self.progress.cursor()));
        }
    }

    /// Settles an open message, or skips a new one, without delivering it.
    pub fn close(&mut self, position: u64, outcome: Outcome) {
        self.progress.pass(position + 1);
        self.progress.remove(position);
        self.journal.settle(outcome, position..position + 1);
    }

    /// As [`Self::close`], for a message that can no longer be delivered.
    pub fn close_lost(&mut self, position: u64, cause: LossCause) {
        self.close(position, cause.outcome());
        self.count_loss(cause, position..position + 1);
    }

    /// Records positions as lost. The caller moves the cursor.
    pub fn lose(&mut self, cause: LossCause, positions: Range<u64>) {
        self.journal.settle(cause.outcome(), positions.clone());
        self.count_loss(cause, positions);
    }

    pub fn count_loss(&mut self, cause: LossCause, positions: Range<u64>) {
        if !positions.is_empty() {
            self.journal.lost[cause as usize] += self.progress.count_loss(cause, positions);
        }
    }

    /// Moves the losses whose system event is due into the journal, to be saved with this progress.
    pub fn stage_reports(&mut self, now: Timestamp) {
        let first_unsettled = self.progress.first_unsettled();
        self.progress.losses.forget_before(first_unsettled);
        self.journal.reports.extend(self.progress.losses.take_due(now));
    }

    pub fn dead_letter(&mut self, message: Arc<Message>, cause: &'static str, detail: String) {
        let attempts = self.progress.get(message.position).map_or(0, |open| open.attempts);
        self.close(message.position, Outcome::Dead);
        let number = self.progress.dead_count;
        self.progress.dead_count += 1;
        self.journal.weight += 10 + message.size / 1024;
        self.journal.dead_letters.push(NewDeadLetter {
            number,
            message,
            cause,
            detail,
            attempts,
            at: Timestamp::now(),
        });
    }

    /// Discards the progress in memory: it can no longer be saved, and any row replaces it.
    pub fn invalidate(&mut self) {
        (self.version, self.plain_row, self.is_parked) = (INVALID_VERSION, None, false);
        self.generation += 1;
    }

    pub fn is_invalid(&self) -> bool {
        self.version == INVALID_VERSION
    }

    /// Switches to what someone else has saved, and returns whether it did.
    pub fn adopt(&mut self, saved: &SavedProgress) -> Result<bool> {
        let (version, cursor) = (saved.row.version, saved.cursor());
        if (version, cursor) <= (self.version, self.saved_cursor) {
            return Ok(false);
        }
        let progress = Progress::from_saved(saved)?;
        // This may be our own save, seen before it has returned. If not, that save will end in a conflict.
        if self.saving && version <= self.version + 1 && progress.seeks == self.progress.seeks {
            return Ok(false);
        }
        (self.version, self.saved_cursor, self.plain_row) = (version, cursor, progress.plain_row());
        self.progress.replace(progress);
        (self.generation, self.sought) = (self.generation + 1, false);
        self.replays += u64::from(self.journal.forget_moves());
        for waiter in self.waiters.drain(..) {
            waiter.send(Ok(Saved::Conflict)).ok();
        }
        Ok(true)
    }
}
