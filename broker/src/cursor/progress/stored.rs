//! Progress as a row. Neighbouring exceptions that are alike are one run, so a lease of a thousand
//! messages takes a few bytes.

use belfry_entity::progress::Model;
use serde::{Deserialize, Serialize};

use super::{Hold, Open, Progress};
use crate::time::MINUTE;
use crate::{Result, SubscriptionId, Timestamp};

/// First position, length, due time, attempts, the lease's serial (0 while waiting), replayed.
#[derive(Serialize, Deserialize)]
struct Run(u64, u64, Timestamp, u32, u64, bool);

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Stored {
    runs: Vec<Run>,
    serial: u64,
    seeks: u64,
    dead_count: u64,
    leases: u64,
    failing_since: Option<Timestamp>,
    /// By the clock that the runs are due by.
    saved_at: Timestamp,
}

impl Progress {
    pub fn to_row(&self, subscription: SubscriptionId, version: i64) -> Result<Model> {
        let mut runs: Vec<Run> = Vec::new();
        for (position, mut open) in self.open() {
            if open.hold == Hold::Sending {
                open = open.untried();
            }
            let serial = if matches!(open.hold, Hold::Leased(_)) { open.serial } else { 0 };
            let rest = (open.due().unwrap_or_default(), open.attempts, serial, open.replayed);
            match runs.last_mut() {
                Some(run) if run.0 + run.1 == position && (run.2, run.3, run.4, run.5) == rest => run.1 += 1,
                _ => runs.push(Run(position, 1, rest.0, rest.1, rest.2, rest.3)),
            }
        }
        let Self { serial, seeks, dead_count, leases, failing_since, .. } = *self;
        let saved_at = Timestamp::now();
        let stored = Stored { runs, serial, seeks, dead_count, leases, failing_since, saved_at };
        let state = serde_json::to_string(&stored)?;
        Ok(Model { subscription_id: subscription.hex(), version, cursor: self.cursor as i64, state })
    }

    pub fn from_row(row: &Model) -> Result<Self> {
        let Stored { runs, serial, seeks, dead_count, leases, failing_since, saved_at } =
            serde_json::from_str(&row.state)?;
        let mut progress =
            Self { serial, seeks, dead_count, leases, failing_since, ..Self::at(row.cursor as u64) };
        for Run(first, length, due, attempts, serial, replayed) in runs {
            let hold = if serial == 0 { Hold::Waiting(due) } else { Hold::Leased(due) };
            for position in first..first.saturating_add(length).min(progress.cursor) {
                progress.insert(position, Open { hold, attempts, serial, replayed });
            }
        }
        // The clock has gone back since, by more than those of two nodes may differ.
        let step = saved_at.since(Timestamp::now());
        if step > MINUTE {
            progress.rewind(step);
        }
        Ok(progress)
    }
}
