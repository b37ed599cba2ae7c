//! What is stored: the size of each log, the quotas on it, and the figures for the metrics.

mod census;
mod stored_bytes;

use std::collections::HashMap;
use std::sync::OnceLock;

use parking_lot::Mutex;

pub use census::Census;
use census::CensusMemory;
pub(crate) use stored_bytes::ByteQuotas;
use stored_bytes::StoredBytes;

use super::Broker;
use crate::catalog::Topic;
use crate::log::{Batch, Changes, Expect, LogSize, Published, Repeat};
use crate::model::{Content, LogKind, Result, TopicId};
use crate::store::message_bytes;

#[derive(Default)]
pub(crate) struct Meters {
    /// Unset unless there is a quota. Only then does a publish check the stored bytes in `stored`.
    pub quotas: OnceLock<ByteQuotas>,
    stored: Mutex<StoredBytes>,
    /// Held while one log is measured.
    sizes: tokio::sync::Mutex<HashMap<TopicId, LogSize>>,
    census: tokio::sync::Mutex<CensusMemory>,
}

impl Broker {
    /// The stored size of the messages of a topic that the caller has been given. The quotas count this.
    pub async fn stored_bytes(&self, topic: &Topic) -> Result<u64> {
        self.see_latest(&topic.feed).await?;
        self.measure(topic).await
    }

    /// Brings the stored bytes of the changed logs up to date. A log that cannot be measured keeps its last
    /// size, and holds up no other.
    pub(crate) async fn measure_logs(&self, changes: &Changes) -> Result<()> {
        let mut outcome = Ok(());
        for id in changes.take() {
            let Some(topic) = self.0.catalog.topic_by_id(id) else {
                self.0.meters.sizes.lock().await.remove(&id);
                self.0.meters.stored.lock().forget(id);
                continue;
            };
            outcome = outcome.and(self.measure(&topic).await.map(drop).inspect_err(|_| changes.add(id)));
        }
        outcome
    }

    pub(crate) async fn forget_deleted_logs(&self) {
        let (meters, exists) = (&self.0.meters, |id: &TopicId| self.0.catalog.topic_by_id(*id).is_some());
        let mut sizes = meters.sizes.lock().await;
        sizes.retain(|id, _| exists(id));
        let mut deleted = meters.stored.lock().topics();
        deleted.retain(|id| !exists(id));
        deleted.into_iter().for_each(|id| meters.stored.lock().forget(id));
    }

    /// It makes no query for a log that has not changed.
    async fn measure(&self, topic: &Topic) -> Result<u64> {
        let meters = &self.0.meters;
        let mut sizes = meters.sizes.lock().await;
        // Read before the bounds, so that all of these bytes are within them.
        let before = meters.stored.lock().account(topic.id);
        let bounds = topic.bounds();
        if (before.bounds, before.added) == (bounds, 0) {
            return Ok(before.measured);
        }
        let bytes = match topic.settings.log {
            LogKind::Sql => {
                let measure = |positions| message_bytes(&self.0.store, topic.id, positions);
                sizes.entry(topic.id).or_default().update(bounds, measure).await?
            }
            kind => self.0.logs.of(kind)?.bytes(topic.id).await?,
        };
        meters.stored.lock().measured(topic.id, &topic.project, bounds, bytes, before.added);
        Ok(bytes)
    }

    /// Appends messages if the quotas have room for them. Repeats need none.
    pub(crate) async fn append_within(
        &self,
        quotas: &ByteQuotas,
        topic: &Topic,
        messages: Vec<Content>,
        expect: Expect,
        repeat: Repeat,
    ) -> Result<Vec<Published>> {
        let mut batch = Batch::admit(topic.encode(messages)?, expect, repeat).await?;
        let (stored, bytes) = (&self.0.meters.stored, batch.bytes() as u64);
        let room = stored.lock().require_room(quotas, topic.id, &topic.project, bytes);
        if let Err(refusal) = room {
            // Only the log knows whether these are repeats.
            if batch.entries.iter().any(|entry| entry.content.publisher_id.is_none()) {
                return Err(refusal);
            }
            batch.refuse_new = Some(Box::new(refusal));
        }
        let published = topic.feed.append(batch).await?;
        if published.iter().any(|message| !message.repeated) {
            stored.lock().add(topic.id, &topic.project, bytes);
            // The log may have been measured with these messages already.
            topic.feed.report_change();
        }
        Ok(published)
    }
}
