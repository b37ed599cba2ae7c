//! One cursor's part of a save: taking it from the cursor, and telling the cursor how it went.

use std::sync::Arc;

use belfry_entity::progress::Model;

use crate::cursor::Cursor;
use crate::cursor::progress::PlainRow;
use crate::cursor::state::{Journal, Saved, Waiter};
use crate::model::{BlockId, LossCause, Result, SharedPosition, Span, Subscription, Timestamp};
use crate::store::SavedProgress;

pub(super) struct Entry {
    pub cursor: Arc<Cursor>,
    pub subscription: Arc<Subscription>,
    pub is_removed: bool,
    /// The version of the row that the progress is based on.
    pub version: i64,
    pub write: Write,
    pub journal: Journal,
    pub spans: Vec<Span>,
    pub permission: Permission,
    waiters: Vec<Waiter>,
    ack: Option<u64>,
}

pub(super) enum Write {
    /// The next version of the subscription's row, and what that holds if it has no exceptions.
    Own(Model, Option<PlainRow>),
    Shared(SharedPosition),
}

/// What lets an entry move progress, besides the row's version.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Permission {
    /// A consumer's change or a seek, which any node may make.
    Anyone,
    Fence(i64),
    /// Another node holds the shard. This node's attempts are still recorded.
    None,
}

/// What a save has found in the place of the subscription's row.
pub(super) enum Found {
    /// So the entry was written.
    Expected,
    Other(Model),
    /// The subscription has been deleted.
    Nothing,
}

impl Entry {
    pub fn take(cursor: Arc<Cursor>) -> Option<Self> {
        let (subscription, mut guard) = (cursor.subscription(), cursor.state.lock());
        let (state, now) = (&mut *guard, Timestamp::now());
        let (waiters, version) = (std::mem::take(&mut state.waiters), state.version);
        state.stage_reports(now);
        let permission = match cursor.saver.shard_leases.fence(cursor.shard) {
            _ if state.sought || !subscription.transport.is_push() => Permission::Anyone,
            Some(fence) => Permission::Fence(fence),
            None => Permission::None,
        };
        let may_share = matches!(permission, Permission::Fence(_)) && state.journal.has_only_deliveries();
        let write = match state.progress.shared_position(state.plain_row.filter(|_| may_share), version) {
            Some(position) => Write::Shared(position),
            None => match state.progress.to_row(subscription.id, version + 1) {
                Ok(row) => Write::Own(row, state.progress.plain_row()),
                Err(error) => {
                    answer(waiters, &Err(error));
                    return None;
                }
            },
        };
        (state.saving, state.sought) = (true, false);
        let (journal, ack) = (std::mem::take(&mut state.journal), state.unsaved_ack);
        let spans = Span::extend(&state.spans, &journal.settled, now);
        drop(guard);
        let is_removed = cursor.is_removed();
        Some(Self {
            cursor,
            subscription,
            is_removed,
            version,
            write,
            journal,
            spans,
            permission,
            waiters,
            ack,
        })
    }

    pub fn block(&self) -> BlockId {
        BlockId::of(self.subscription.topic_id, self.subscription.id)
    }

    pub fn writes_block(&self) -> bool {
        self.own_row().is_none() || !self.journal.deliveries.is_empty()
    }

    pub fn own_row(&self) -> Option<&Model> {
        match &self.write {
            Write::Own(row, _) => Some(row),
            Write::Shared(_) => None,
        }
    }

    pub fn finish(self, found: Result<Found>) {
        let Self { cursor, version, write, journal, spans, waiters, permission, ack, .. } = self;
        let mut state = cursor.state.lock();
        state.saving = false;
        let (was_full, replaced) = (journal.is_full(), state.version != version);
        let outcome = match found {
            Ok(Found::Nothing) => Err(Subscription::not_found()),
            Ok(Found::Expected) => {
                match write {
                    _ if replaced => {}
                    Write::Own(row, plain_row) => {
                        (state.version, state.saved_cursor) = (row.version, row.cursor as u64);
                        state.plain_row = plain_row;
                    }
                    Write::Shared(position) => state.saved_cursor = position.cursor,
                }
                state.spans = spans;
                state.unsaved_ack.take_if(|position| Some(*position) <= ack);
                for (cause, count) in LossCause::ALL.into_iter().zip(journal.lost) {
                    cursor.saver.add_lost(cause, count);
                }
                cursor.report_later(&mut state);
                Ok(Saved::Yes)
            }
            Ok(Found::Other(row)) if permission == Permission::None => {
                if !replaced {
                    state.invalidate();
                }
                cursor.adopt(&mut state, &SavedProgress { row, shared: None }).map(|()| Saved::Conflict)
            }
            unsaved => {
                let mut journal = journal;
                if replaced {
                    state.replays += u64::from(journal.forget_moves());
                }
                state.journal.restore(journal);
                let adopted = unsaved.and_then(|found| match found {
                    Found::Other(row) => cursor.adopt(&mut state, &SavedProgress { row, shared: None }),
                    Found::Expected | Found::Nothing => Ok(()),
                });
                if !cursor.is_removed() && (adopted.is_err() || !state.journal.is_empty()) {
                    cursor.save_soon(&mut state);
                }
                adopted.map(|()| Saved::Conflict)
            }
        };
        drop(state);
        if was_full {
            cursor.wakeup.wake();
        }
        answer(waiters, &outcome);
    }
}

/// Sending fails only if the waiter is gone, so that error is ignored.
fn answer(waiters: Vec<Waiter>, outcome: &Result<Saved>) {
    for waiter in waiters {
        waiter.send(outcome.clone()).ok();
    }
}
