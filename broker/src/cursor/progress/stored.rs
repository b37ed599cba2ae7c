//! Progress as a row. Adjacent exceptions that are alike are stored as one run, so a lease of a thousand
//! messages takes a few bytes.

use std::collections::BTreeSet;

use belfry_entity::progress::Model;
use serde::{Deserialize, Serialize};

use super::{Hold, Losses, MAX_OPEN, Open, Progress};
use crate::model::{EndpointRecord, Error, MAX_CLOCK_SKEW, Result, SubscriptionId, Timestamp};

/// Far more exceptions than are ever saved. It keeps a damaged run from being expanded until memory runs out.
const MOST_STORED: u64 = 100 * MAX_OPEN as u64;

/// First position, length, due time, attempts, the lease's serial (0 while waiting), replayed.
#[derive(Serialize, Deserialize)]
struct Run(u64, u64, Timestamp, u32, u64, bool);

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Stored {
    runs: Vec<Run>,
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    replays_ahead: BTreeSet<u64>,
    #[serde(skip_serializing_if = "Losses::is_empty")]
    losses: Losses,
    serial: u64,
    seeks: u64,
    dead_count: u64,
    leases: u64,
    failing_since: Option<Timestamp>,
    endpoint: EndpointRecord,
    /// Measured by the same clock as the runs' due times.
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
        let Self { serial, seeks, dead_count, leases, failing_since, endpoint, .. } = *self;
        let saved_at = Timestamp::now();
        let (replays_ahead, losses) = (self.replays_ahead.clone(), self.losses.clone());
        let stored = Stored {
            runs,
            replays_ahead,
            losses,
            serial,
            seeks,
            dead_count,
            leases,
            failing_since,
            endpoint,
            saved_at,
        };
        let state = serde_json::to_string(&stored)?;
        Ok(Model { subscription_id: subscription.hex(), version, cursor: self.cursor as i64, state })
    }

    pub fn from_row(row: &Model) -> Result<Self> {
        let Stored {
            runs,
            replays_ahead,
            losses,
            serial,
            seeks,
            dead_count,
            leases,
            failing_since,
            endpoint,
            saved_at,
        } = serde_json::from_str(&row.state)?;
        let endpoint = endpoint.completed(failing_since.is_some(), saved_at);
        let mut progress = Self {
            losses,
            serial,
            seeks,
            dead_count,
            leases,
            failing_since,
            endpoint,
            ..Self::at(row.cursor as u64)
        };
        let mut end = 0;
        for Run(first, length, due, attempts, serial, replayed) in runs {
            if first < end || length.saturating_add(progress.open.len() as u64) > MOST_STORED {
                return Err(Error::damaged("cursor"));
            }
            end = first.saturating_add(length);
            let hold = if serial == 0 { Hold::Waiting(due) } else { Hold::Leased(due) };
            for position in first..end.min(progress.cursor) {
                progress.insert(position, Open { hold, attempts, serial, replayed });
            }
        }
        replays_ahead.into_iter().for_each(|position| progress.reopen(position));
        // The clock has gone back since the save, by more than two nodes' clocks may differ.
        let step = saved_at.since(Timestamp::now());
        if step > MAX_CLOCK_SKEW {
            progress.rewind(step);
        }
        Ok(progress)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_that_overlap_or_would_fill_memory_are_refused() {
        for (runs, sound) in [
            ("[1,3,5,1,0,false],[4,1,6,1,0,false]", true),
            ("[1,3,5,1,0,false],[3,1,6,1,0,false]", false),
            ("[0,1000001,5,1,0,false]", false),
        ] {
            let state = format!(r#"{{"runs":[{runs}]}}"#);
            let row = Model { subscription_id: String::new(), version: 1, cursor: i64::MAX, state };
            assert_eq!(Progress::from_row(&row).is_ok(), sound, "{runs}");
        }
    }
}
