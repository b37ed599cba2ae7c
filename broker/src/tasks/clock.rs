//! Watches the system's clock for steps, and makes Belfry's clock follow those that last.

use std::time::{Duration, Instant};

use super::{log_and_pause, spawn};
use crate::model::{CLOCK_TOLERANCE, ClockReading, micros};
use crate::service::Broker;

const TICK: Duration = Duration::from_millis(500);

impl Broker {
    /// From here on, a step of the system's clock is followed once it has lasted for `delay`.
    pub fn watch_clock(&self, delay: Duration) {
        spawn(self, watch(self.clone(), delay));
    }

    /// False while this node's clock disagrees with the database's, since either may be wrong. Also false
    /// while it has lost contact with the database, since its retention and expiry settings may be out of
    /// date.
    pub(super) fn may_delete_by_time(&self) -> bool {
        ClockReading::take().is_trusted() && self.0.shard_leases.is_fresh()
    }

    /// Keeps waits from growing by the step that the clock has gone back.
    async fn rewind(&self, step: Duration) {
        self.0.catalog.alarms.rewind(step);
        self.0.catalog.all_loaded().iter().for_each(|cursor| cursor.rewind(step));
        log_and_pause("bringing notices forward", self.rewind_notices(step).await).await;
    }
}

async fn watch(broker: Broker, delay: Duration) {
    log_and_pause("looking for notices from the future", broker.rewind_notices_at_start().await).await;
    let mut apart_since: Option<(Instant, i64)> = None;
    let mut trusted = true;
    loop {
        tokio::time::sleep(TICK).await;
        let reading @ ClockReading { system, own, database } = ClockReading::take();
        reading.note_agreement();
        if let Some(database) = database.filter(|_| reading.is_trusted() != trusted) {
            trusted = !trusted;
            if trusted {
                tracing::info!("this node's clock agrees with the database's again");
            } else {
                tracing::error!(
                    %system, %database, %own,
                    "this node's clock disagrees with the database's; it deletes nothing by time until they agree"
                );
            }
        }
        if !reading.is_apart() {
            reading.follow();
            if apart_since.take().is_some() {
                tracing::info!("the system's clock agrees with Belfry's again");
            }
            continue;
        }
        if reading.disputes(system) {
            apart_since = None;
            continue;
        }
        // A further step has its own wait.
        let step = system.micros() - own.micros();
        apart_since.take_if(|(_, known)| step.abs_diff(*known) > micros(CLOCK_TOLERANCE) as u64);
        let (since, _) = apart_since.get_or_insert_with(|| {
            tracing::warn!(%system, %own, ?delay, "the system's clock has stepped; Belfry follows if it lasts");
            (Instant::now(), step)
        });
        if since.elapsed() >= delay {
            reading.follow();
            apart_since = None;
            if system < own {
                broker.rewind(own.since(system)).await;
            }
            tracing::warn!(from = %own, to = %system, "Belfry's clock has followed the step");
        }
    }
}
