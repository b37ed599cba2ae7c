//! Measures the logs that change, for the quotas on stored bytes.

use std::time::Duration;

use super::{changed_logs, log_and_pause, spawn};
use crate::service::{Broker, ByteQuotas};

const INTERVAL: Duration = Duration::from_secs(1);
/// The first measurement reads every log, which must not keep a large installation from starting.
const WAIT_AT_START: Duration = Duration::from_secs(3);

impl Broker {
    /// From here on, refuses a publish that would take its topic or its project past this many bytes of
    /// messages. Only the first call that gives a quota has an effect.
    pub async fn limit_stored_bytes(&self, per_topic: Option<u64>, per_project: Option<u64>) {
        if per_topic.or(per_project).is_none()
            || self.0.meters.quotas.set(ByteQuotas { per_topic, per_project }).is_err()
        {
            return;
        }
        let (broker, (measured, first_round)) = (self.clone(), tokio::sync::oneshot::channel::<()>());
        spawn(self, async move {
            let (mut measured, changes) = (Some(measured), changed_logs(&broker));
            loop {
                log_and_pause("measuring the logs", broker.measure_logs(&changes).await).await;
                drop(measured.take());
                tokio::time::sleep(INTERVAL).await;
            }
        });
        if tokio::time::timeout(WAIT_AT_START, first_round).await.is_err() {
            tracing::info!("the logs are still being measured; the quotas count each one once it has been");
        }
    }
}
