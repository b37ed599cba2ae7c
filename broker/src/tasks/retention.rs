//! Trims logs in small batches, and saves idle cursors, which have only skipped filtered messages.

use std::collections::HashMap;
use std::time::Duration;

use super::log_and_pause;
use crate::catalog::Topic;
use crate::log::TRIM_BATCH;
use crate::model::{MINUTE, Result, Timestamp, TopicId};
use crate::service::Broker;

const TICK: Duration = Duration::from_secs(1);
/// Messages trimmed per topic and round, so that one long log does not hold up the others.
const TRIM_TURN: u64 = 200 * TRIM_BATCH;

#[derive(Default)]
struct Watermarks {
    /// The position and time of the oldest message, so that a log is not read to learn them again.
    oldest: Option<(u64, Timestamp)>,
    /// The head when the topic's cursors were last saved, and when that was.
    checkpoint: (u64, Timestamp),
}

pub(super) async fn run(broker: Broker) {
    let mut known: HashMap<TopicId, Watermarks> = HashMap::new();
    loop {
        tokio::time::sleep(TICK).await;
        let mut earlier = std::mem::take(&mut known);
        for topic in broker.0.catalog.all_topics() {
            // A round can take long, and meanwhile the topic may have changed or been set aside.
            let Some(topic) = broker.0.catalog.topic_by_id(topic.id) else { continue };
            let mut marks = earlier.remove(&topic.id).unwrap_or_default();
            log_and_pause("applying retention", apply_retention(&broker, &topic, &mut marks).await).await;
            known.insert(topic.id, marks);
        }
    }
}

async fn apply_retention(broker: &Broker, topic: &Topic, marks: &mut Watermarks) -> Result<()> {
    let (feed, now) = (&topic.feed, Timestamp::now());
    let bounds = feed.bounds();
    let checkpoint =
        |before| broker.0.catalog.cursors_of(topic.id).iter().for_each(|cursor| cursor.checkpoint(before));
    if bounds.head > marks.checkpoint.0 && now.since(marks.checkpoint.1) >= MINUTE {
        // Only those far enough behind to make a restart slow.
        checkpoint(bounds.head.saturating_sub(TRIM_BATCH));
        marks.checkpoint = (bounds.head, now);
    }
    if topic.settings.retention.is_none() || bounds.first == bounds.head || feed.is_failing() {
        return Ok(());
    }
    if !broker.may_delete_by_time() {
        return Ok(());
    }
    if marks.oldest.is_none_or(|(position, _)| position != bounds.first) {
        // Another node may have done the trimming.
        checkpoint(bounds.first);
        marks.oldest = feed.get(bounds.first).await?.map(|oldest| (oldest.position, oldest.published_at));
    }
    let cutoff = feed.cutoff(now);
    if marks.oldest.is_some_and(|(_, published_at)| published_at >= cutoff) {
        return Ok(());
    }
    let mut first = feed.bounds().first;
    let end = feed.position_at(cutoff).await?.min(first + TRIM_TURN);
    checkpoint(end);
    while first < end {
        first = end.min(first + TRIM_BATCH);
        feed.trim(first).await?;
    }
    Ok(())
}
