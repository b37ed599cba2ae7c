//! The times at which subscriptions without a worker are to be woken. Each has one alarm at most.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::model::{SubscriptionId, Timestamp};

/// Times are by the wall clock, which may be stepped.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Times {
    by_id: BTreeMap<SubscriptionId, Timestamp>,
    in_order: BTreeSet<(Timestamp, SubscriptionId)>,
    /// How far the clock has gone back in all. Each stored time has this added, so that none has to be moved.
    rewound: Duration,
}

#[derive(Default)]
pub(crate) struct Alarms {
    times: Mutex<Times>,
    earlier: Notify,
}

impl Alarms {
    /// Replaces the subscription's alarm.
    pub fn set(&self, id: SubscriptionId, at: Timestamp) {
        let times = &mut *self.times.lock();
        let at = at + times.rewound;
        if let Some(replaced) = times.by_id.insert(id, at) {
            times.in_order.remove(&(replaced, id));
        }
        times.in_order.insert((at, id));
        if times.in_order.first() == Some(&(at, id)) {
            self.earlier.notify_one();
        }
    }

    /// Keeps the waits from growing by the step that the clock has gone back.
    pub fn rewind(&self, step: Duration) {
        self.times.lock().rewound += step;
    }

    /// Waits until some are due, and takes up to `most` of them.
    pub async fn take_due(&self, most: usize) -> Vec<SubscriptionId> {
        loop {
            let wait = {
                let Times { by_id, in_order, rewound } = &mut *self.times.lock();
                let now = Timestamp::now() + *rewound;
                let due = in_order.extract_if(..=(now, SubscriptionId(u128::MAX)), |_| true).take(most);
                let due: Vec<_> = due.map(|(_, id)| id).collect();
                if !due.is_empty() {
                    due.iter().for_each(|id| _ = by_id.remove(id));
                    return due;
                }
                in_order.first().map(|(at, _)| at.since(now).min(LONGEST_SLEEP))
            };
            match wait {
                // Either way, look again.
                Some(wait) => drop(tokio::time::timeout(wait, self.earlier.notified()).await),
                None => self.earlier.notified().await,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;
    use crate::model::HOUR;

    #[tokio::test]
    async fn an_alarm_replaces_the_last_and_follows_the_clock_back() {
        let (alarms, [a, b], now) = (Alarms::default(), [1, 2].map(SubscriptionId), Timestamp::now());
        alarms.set(a, now - HOUR);
        alarms.set(a, now + HOUR);
        alarms.set(b, now - HOUR);
        assert_eq!(alarms.take_due(9).await, [b]);
        assert_eq!(alarms.take_due(9).now_or_never(), None);
        alarms.rewind(HOUR);
        alarms.set(b, now + HOUR);
        assert_eq!(alarms.take_due(9).await, [a]);
    }
}
