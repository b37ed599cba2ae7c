//! What an operator should be alerted to.

use std::collections::BTreeMap;

use super::Broker;
use crate::model::ClockReading;

impl Broker {
    /// How many rows this node has set aside because it cannot read them, by table.
    pub fn unreadable_rows(&self) -> BTreeMap<&'static str, usize> {
        self.0.catalog.set_aside_counts()
    }

    /// By how many seconds the system's clock is ahead of PostgreSQL's. It is 0 on SQLite.
    pub fn clock_skew(&self) -> f64 {
        let reading = ClockReading::take();
        reading.database.map_or(0.0, |database| (reading.system.micros() - database.micros()) as f64 / 1e6)
    }
}
