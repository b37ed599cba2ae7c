//! Trims logs in small batches, and saves idle cursors, which have only skipped filtered messages.
//!
//! A topic is visited only when its log has changed, or at the time that its last visit asked for.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use super::{changed_logs, log_and_pause};
use crate::catalog::Topic;
use crate::log::TRIM_BATCH;
use crate::model::{MINUTE, Result, Timestamp, TopicId};
use crate::service::Broker;

const TICK: Duration = Duration::from_secs(1);
/// Messages trimmed per topic and round, so that one long log does not hold up the others.
const TRIM_TURN: u64 = 200 * TRIM_BATCH;
/// As the time of the next visit: in the next round, whatever the clock does.
const SOON: Option<Timestamp> = Some(Timestamp::EPOCH);

#[derive(Default)]
struct Watermarks {
    /// The position and time of the oldest message, so that a log is not read to learn them again.
    oldest: Option<(u64, Timestamp)>,
    /// The head when the topic's cursors were last saved, and when that was.
    checkpoint: (u64, Timestamp),
    /// The topic's entry in the agenda.
    next_visit: Option<Timestamp>,
}

pub(super) async fn run(broker: Broker) {
    let changes = changed_logs(&broker);
    let mut known: HashMap<TopicId, Watermarks> = HashMap::new();
    let mut agenda: BTreeSet<(Timestamp, TopicId)> = BTreeSet::new();
    loop {
        tokio::time::sleep(TICK).await;
        let (mut round, now) = (changes.take(), Timestamp::now());
        round.extend(agenda.iter().take_while(|(at, _)| *at <= now).map(|(_, id)| *id));
        for id in round {
            let mut marks = known.remove(&id).unwrap_or_default();
            if let Some(at) = marks.next_visit {
                agenda.remove(&(at, id));
            }
            let Some(topic) = broker.0.catalog.topic_by_id(id) else { continue };
            let checkpoint_at = checkpoint_if_due(&broker, &topic, &mut marks);
            let trimmed = trim(&broker, &topic, &mut marks).await;
            let trim_at = *trimmed.as_ref().unwrap_or(&SOON);
            log_and_pause("applying retention", trimmed.map(drop)).await;
            marks.next_visit = checkpoint_at.into_iter().chain(trim_at).min();
            agenda.extend(marks.next_visit.map(|at| (at, id)));
            known.insert(id, marks);
            tokio::task::consume_budget().await;
        }
    }
}

/// Once per minute while the log grows. Returns when the next is due.
fn checkpoint_if_due(broker: &Broker, topic: &Topic, marks: &mut Watermarks) -> Option<Timestamp> {
    let (head, now, (saved_head, saved_at)) = (topic.feed.head(), Timestamp::now(), marks.checkpoint);
    if head <= saved_head {
        return None;
    }
    if now.since(saved_at) < MINUTE {
        return Some(saved_at + MINUTE);
    }
    broker.0.catalog.checkpoint_far_behind(topic.id, head);
    marks.checkpoint = (head, now);
    None
}

/// Returns when there may be more to trim, unless that takes a change to the log.
async fn trim(broker: &Broker, topic: &Topic, marks: &mut Watermarks) -> Result<Option<Timestamp>> {
    let (feed, now) = (&topic.feed, Timestamp::now());
    let bounds = feed.bounds();
    let Some(retention) = topic.settings.retention.filter(|_| bounds.first < bounds.head) else {
        return Ok(None);
    };
    if feed.is_failing() || !broker.may_delete_by_time() {
        return Ok(SOON);
    }
    if marks.oldest.is_none_or(|(position, _)| position != bounds.first) {
        // Another node may have done the trimming.
        broker.0.catalog.checkpoint(topic.id, bounds.first);
        marks.oldest = feed.get(bounds.first).await?.map(|oldest| (oldest.position, oldest.published_at));
    }
    let cutoff = feed.cutoff(now);
    if let Some((_, published_at)) = marks.oldest.filter(|(_, published_at)| *published_at >= cutoff) {
        return Ok(Some(published_at + retention));
    }
    let mut first = feed.bounds().first;
    let end = feed.position_at(cutoff).await?.min(first + TRIM_TURN);
    if !broker.0.catalog.checkpoint(topic.id, end) {
        return Ok(SOON);
    }
    while first < end {
        first = end.min(first + TRIM_BATCH);
        feed.trim(first).await?;
    }
    Ok(SOON)
}
