//! Purging old history, and remembering how far that has gone.
//!
//! The setting cannot say what is gone, since it may have been shorter. So a purge first stores a mark that only
//! moves forward, and then deletes what is before it.

use belfry_entity::{attempt, dead_letter, delivery, held_message, progress_block, settlement};
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter, QueryOrder, QuerySelect};

use crate::model::{DEFAULT_HISTORY_RETENTION, HELD_UNTIL_OFFSET, Result, Timestamp};
use crate::service::Broker;
use crate::store::{Store, delete_below, not_replaying, purge_recent_deliveries};

const SPACE: &str = "history";
const MARK: &str = "purged before";

/// Release 0.1.0 stored no mark. It cannot have purged beyond this.
fn mark_by_default() -> Timestamp {
    Timestamp::now() - DEFAULT_HISTORY_RETENTION
}

impl Broker {
    /// History from this time on is whole. Ask after reading the history, as a purge may be under way.
    pub(super) async fn history_purged_before(&self) -> Result<Timestamp> {
        Ok(self.record(SPACE, MARK).await?.unwrap_or_else(mark_by_default))
    }

    /// The caller has checked that this node may delete by time.
    pub(crate) async fn purge_history(&self) -> Result<()> {
        let (store, retention) = (&self.0.store, self.0.history_retention);
        let cutoff = Timestamp::now() - retention;
        let (old, created) = (cutoff.micros(), dead_letter::Column::CreatedAt);
        let is_due = has_below::<attempt::Entity>(store, attempt::Column::CreatedAt, old).await?
            || has_below::<settlement::Entity>(store, settlement::Column::ClosedAt, old).await?
            || has_below::<delivery::Entity>(store, delivery::Column::ClosedAt, old).await?
            || has_below::<progress_block::Entity>(store, progress_block::Column::RecentAt, old).await?
            || has_below::<dead_letter::Entity>(store, created, old).await?;
        // The mark by default moves with time, and would pass over history that is kept for longer.
        let must_fix =
            retention > DEFAULT_HISTORY_RETENTION && self.record::<Timestamp>(SPACE, MARK).await?.is_none();
        if is_due || must_fix {
            let advance = move |mark: Option<Timestamp>| {
                (Some((cutoff.max(mark.unwrap_or_else(mark_by_default)), Timestamp::NEVER)), ())
            };
            self.update_record(SPACE, MARK, advance).await?;
        }
        if is_due {
            delete_below::<attempt::Entity>(store, attempt::Column::CreatedAt, old, None).await?;
            delete_below::<settlement::Entity>(store, settlement::Column::ClosedAt, old, None).await?;
            delete_below::<delivery::Entity>(store, delivery::Column::ClosedAt, old, None).await?;
            purge_recent_deliveries(store, cutoff).await?;
            // A dead letter that waits for replay has been given as long again, with its message.
            let count = delete_below::<dead_letter::Entity>(store, created, old, Some(not_replaying()))
                .await?
                + delete_below::<dead_letter::Entity>(store, created, (cutoff - retention).micros(), None)
                    .await?;
            if count > 0 {
                tracing::warn!(count, "removed dead letters that were not replayed in time");
            }
        }
        let released = (cutoff + HELD_UNTIL_OFFSET).micros();
        delete_below::<held_message::Entity>(store, held_message::Column::HeldUntil, released, None)
            .await
            .map(drop)
    }
}

async fn has_below<E: EntityTrait>(store: &Store, column: E::Column, limit: i64) -> Result<bool> {
    let lowest = E::find().select_only().column(column).filter(column.lt(limit)).order_by_asc(column);
    Ok(lowest.into_tuple::<i64>().one(&store.read).await?.is_some())
}
