//! Group commit on a stream: all that waits goes as one atomic batch, which states the sequence that it
//! expects. If another node was first, the group gets new positions after that node's messages.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use async_nats::HeaderMap;
use async_nats::header::{
    NATS_BATCH_COMMIT, NATS_BATCH_ID, NATS_BATCH_SEQUENCE, NATS_EXPECTED_LAST_SEQUENCE,
};
use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::publish::PublishAck;
use async_nats::jetstream::response::Response;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::Instant;
use tokio_util::task::TaskTracker;

use super::{Nats, TIMEOUT, encode, failed, stream_name, subject_of};
use crate::log::{Append, Batch, Bounds, Expect, Feed, Published, Staged, Tip};
use crate::model::{Code, Error, Result, Timestamp, TopicId, random_token};

/// The server's limit on an atomic batch.
const GROUP_MESSAGES: usize = 1000;
const GROUP_BYTES: usize = 16 << 20;
const MOST_WAITING: usize = 4096;
const LOOKUPS_AT_ONCE: usize = 16;
/// Room for the headers, and for what a payload holds beside the body.
const PAYLOAD_OVERHEAD: usize = 1024;
/// The server's error codes for "the stream does not end where you expect".
const WRONG_LAST_SEQUENCE: [ErrorCode; 2] = [ErrorCode::STREAM_WRONG_LAST_SEQUENCE, ErrorCode(10164)];

/// The position and time at which a log ends.
type End = (u64, Timestamp);

#[derive(Default)]
pub(super) struct Queue(Mutex<State>);

#[derive(Default)]
struct State {
    waiting: VecDeque<Append>,
    /// A task is writing, and ends when nothing waits.
    writing: bool,
    end: Option<End>,
}

impl Queue {
    pub async fn append(
        self: Arc<Self>,
        nats: &Nats,
        tasks: &TaskTracker,
        feed: &Arc<Feed>,
        batch: Batch,
    ) -> Result<Vec<Published>> {
        if batch.entries.iter().any(|entry| entry.body.len() + PAYLOAD_OVERHEAD > nats.client.max_payload()) {
            return Err(Code::TooLarge.because("The message is larger than the NATS server takes."));
        }
        let (reply, outcome) = oneshot::channel();
        {
            let mut state = self.0.lock();
            if state.waiting.len() >= MOST_WAITING {
                return Err(Error::unavailable("Too many publishes are waiting for JetStream. Try again."));
            }
            state.waiting.push_back(Append { feed: feed.clone(), batch, reply });
            if !std::mem::replace(&mut state.writing, true) {
                tasks.spawn(self.clone().write_all(nats.clone(), feed.clone()));
            }
        }
        outcome.await.map_err(|_| Error::stopping())?
    }

    async fn write_all(self: Arc<Self>, nats: Nats, feed: Arc<Feed>) {
        while let Some((group, end)) = self.next_group() {
            match write(&nats, &feed, &group, end).await {
                Ok((staged, end)) => {
                    self.0.lock().end = Some(end);
                    staged.committed(group);
                }
                Err(error) => {
                    // The appends still queued would only wait for the same error.
                    let behind = std::mem::take(&mut self.0.lock().waiting);
                    group.into_iter().chain(behind).for_each(|append| append.fail(error.clone()));
                }
            }
        }
    }

    fn next_group(&self) -> Option<(Vec<Append>, Option<End>)> {
        let mut state = self.0.lock();
        let (mut group, mut messages, mut bytes) = (Vec::new(), 0, 0);
        while let Some(next) = state
            .waiting
            .pop_front_if(|next| messages + next.batch.entries.len() <= GROUP_MESSAGES && bytes < GROUP_BYTES)
        {
            messages += next.batch.entries.len();
            bytes += next.batch.bytes();
            group.push(next);
        }
        state.writing = !group.is_empty();
        state.writing.then(|| (group, state.end.take()))
    }
}

async fn write(
    nats: &Nats,
    feed: &Arc<Feed>,
    group: &[Append],
    mut end: Option<End>,
) -> Result<(Staged, End)> {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        // A refusal never reaches the server to be checked, so it must not be based on an outdated end of the
        // log.
        let may_refuse = group.iter().any(|append| append.batch.expect != Expect::Anything);
        let (head, last_published_at) =
            match end.take().filter(|(head, _)| !may_refuse && *head >= feed.head()) {
                Some(end) => end,
                None => find_end(nats, feed).await?,
            };
        let mut tip = Tip { topic: feed.topic, head, last_published_at, known: HashMap::new() };
        find_repeats(nats, feed, group, &mut tip).await?;
        let now = Timestamp::now();
        let staged = Staged(group.iter().map(|append| tip.place(&append.batch, now)).collect());
        if tip.head == head || nats.ask(send(nats, encode_group(group, &staged), head..tip.head)).await? {
            return Ok((staged, (tip.head, tip.last_published_at)));
        }
        if Instant::now() >= deadline {
            return Err(Error::unavailable("Other nodes keep appending first. Try again."));
        }
        tokio::time::sleep(Duration::from_micros(rand::random_range(0..1000))).await;
    }
}

async fn find_end(nats: &Nats, feed: &Arc<Feed>) -> Result<End> {
    let (bounds, last_published_at) = end_from(nats, feed.topic, feed.head()).await?;
    feed.observe(bounds);
    Ok((bounds.head, last_published_at))
}

/// The stream's bounds and last publish time, once it ends at `known` or later. One that ends earlier has
/// lost messages, and gets placeholders for them. Those state the sequence that they expect, like any
/// batch, so a leader whose answer was out of date stores none.
pub(super) async fn end_from(nats: &Nats, topic: TopicId, known: u64) -> Result<(Bounds, Timestamp)> {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        let bounds = nats.bounds(topic).await?;
        let last =
            if bounds.first < bounds.head { nats.record_from(topic, bounds.head - 1).await? } else { None };
        let last_published_at = last.map_or(Timestamp::EPOCH, |last| last.published_at);
        if bounds.head >= known {
            return Ok((bounds, last_published_at));
        }
        if Instant::now() >= deadline {
            return Err(Error::unavailable(
                "The topic's stream has lost messages, and is being repaired. Try again.",
            ));
        }
        let lost = bounds.head..known.min(bounds.head + GROUP_MESSAGES as u64);
        let time = Timestamp::now().max(last_published_at);
        let placeholders = lost.clone().map(|_| (subject_of(topic, None), encode(time, None, &[]))).collect();
        if nats.ask(send(nats, placeholders, lost.clone())).await? {
            let (stream, from, to) = (stream_name(topic), lost.start, lost.end - 1);
            tracing::error!(stream, from, to, "NATS has lost messages; their positions are not used again");
        }
    }
}

async fn find_repeats(nats: &Nats, feed: &Feed, group: &[Append], tip: &mut Tip) -> Result<()> {
    let entries = group.iter().flat_map(|append| &append.batch.entries);
    let ids = entries.filter_map(|entry| entry.content.publisher_id.as_deref());
    let lookups: Vec<_> = ids.map(|id| nats.record_by_id(feed.topic, id)).collect();
    let mut found = stream::iter(lookups).buffer_unordered(LOOKUPS_AT_ONCE);
    while let Some(record) = found.try_next().await? {
        // A message whose first copy is damaged is stored again.
        if let Some(Ok(message)) = record.map(|record| feed.decode(record)) {
            tip.remember(message)?;
        }
    }
    Ok(())
}

/// The subjects and payloads of the group's new messages.
fn encode_group(group: &[Append], staged: &Staged) -> Vec<(String, Bytes)> {
    let encoded = staged.new_entries(group).map(|(topic, entry, at)| {
        let publisher_id = entry.content.publisher_id.as_deref();
        (subject_of(topic, publisher_id), encode(at.published_at, publisher_id, &entry.body))
    });
    encoded.collect()
}

/// Stores one message at each of `positions`, or returns false if the stream does not end at the first.
async fn send(nats: &Nats, messages: Vec<(String, Bytes)>, positions: std::ops::Range<u64>) -> Result<bool> {
    let (batch_id, client) = (random_token(20), &nats.client);
    let mut reply = None;
    for (position, (subject, payload)) in positions.clone().zip(messages) {
        let (first, last) = (position == positions.start, position + 1 == positions.end);
        let mut headers = HeaderMap::new();
        if first {
            headers.insert(NATS_EXPECTED_LAST_SEQUENCE, positions.start.to_string());
        }
        if !(first && last) {
            headers.insert(NATS_BATCH_ID, batch_id.as_str());
            headers.insert(NATS_BATCH_SEQUENCE, (position - positions.start + 1).to_string());
        }
        if last && !first {
            headers.insert(NATS_BATCH_COMMIT, "1");
        }
        if last {
            reply = Some(client.request_with_headers(subject, headers, payload).await.map_err(failed)?);
        } else {
            client.publish_with_headers(subject, headers, payload).await.map_err(failed)?;
        }
    }
    let payload = reply.map(|reply| reply.payload).unwrap_or_default();
    match serde_json::from_slice::<Response<PublishAck>>(&payload).map_err(failed)? {
        Response::Ok(ack) if ack.sequence == positions.end => Ok(true),
        Response::Ok(_) => {
            Err(Error::unavailable("JetStream stored the messages at other positions. Try again."))
        }
        Response::Err { error } if WRONG_LAST_SEQUENCE.contains(&error.error_code()) => Ok(false),
        Response::Err { error } => Err(failed(error)),
    }
}
