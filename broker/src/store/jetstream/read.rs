//! Reading a stream: quickly from any replica, and from the leader when that one's answer is in doubt.

use async_nats::header::NATS_SEQUENCE;
use async_nats::jetstream::message::StreamMessage;
use async_nats::jetstream::stream::{LastRawMessageErrorKind, RawMessageError};
use futures_util::{FutureExt, StreamExt};
use serde_json::json;

use super::{Nats, TIMEOUT, decode, failed, refused, stream_name, subject, subject_of};
use crate::log::{PAGE_BYTES, Record};
use crate::model::{Result, Timestamp, TopicId};

impl Nats {
    pub(super) async fn read(&self, topic: TopicId, from: u64, most: usize) -> Result<Vec<Record>> {
        let turn = self.pages.acquire().await.map_err(failed)?;
        let records = self.ask(self.read_replica(topic, from, most)).await?;
        drop(turn);
        if records.first().is_some_and(|record| record.position == from) {
            return Ok(records);
        }
        // A replica that lags looks just like a log that has been trimmed.
        Ok(self.record_from(topic, from).await?.into_iter().collect())
    }

    /// Consecutive records from whichever replica answers first. It may have fewer than there are.
    async fn read_replica(&self, topic: TopicId, from: u64, most: usize) -> Result<Vec<Record>> {
        let inbox = self.client.new_inbox();
        let mut replies = self.client.subscribe(inbox.clone()).await.map_err(failed)?;
        let request = json!({"seq": from + 1, "next_by_subj": subject(topic, "*"), "batch": most, "max_bytes": PAGE_BYTES});
        let api = format!("$JS.API.DIRECT.GET.{}", stream_name(topic));
        self.client.publish_with_reply(api, inbox, request.to_string().into()).await.map_err(failed)?;
        let mut records: Vec<Record> = Vec::new();
        while records.len() < most {
            // A status ends the batch. Silence means that the replica has died.
            let Ok(Some(reply)) = tokio::time::timeout(TIMEOUT / 5, replies.next()).await else { break };
            let sequence = reply.headers.as_ref().and_then(|headers| headers.get(NATS_SEQUENCE));
            let Some(sequence) =
                sequence.filter(|_| reply.status.is_none()).and_then(|s| s.as_str().parse().ok())
            else {
                break;
            };
            let Some(record) = decode(sequence, &reply.payload) else { break };
            if records.last().is_some_and(|last| last.position + 1 != record.position) {
                break;
            }
            records.push(record);
        }
        Ok(records)
    }

    /// The first record at or after `position`, as the leader has it.
    pub(super) async fn record_from(&self, topic: TopicId, position: u64) -> Result<Option<Record>> {
        let stream = self.stream(topic).await?;
        let first = stream.get_first_raw_message_by_subject(subject(topic, "*"), position + 1);
        self.ask(first.map(|answer| found(topic, answer))).await
    }

    pub(super) async fn record_by_id(&self, topic: TopicId, publisher_id: &str) -> Result<Option<Record>> {
        let (stream, subject) = (self.stream(topic).await?, subject_of(topic, Some(publisher_id)));
        self.ask(stream.get_last_raw_message_by_subject(&subject).map(|answer| found(topic, answer))).await
    }
}

fn found(topic: TopicId, answer: Result<StreamMessage, RawMessageError>) -> Result<Option<Record>> {
    match answer {
        Ok(message) => {
            Ok(Some(decode(message.sequence, &message.payload).unwrap_or_else(|| damaged(message))))
        }
        Err(error) => match error.kind() {
            LastRawMessageErrorKind::NoMessageFound => Ok(None),
            LastRawMessageErrorKind::JetStream(cause) => Err(refused(topic, cause)),
            _ => Err(failed(error)),
        },
    }
}

/// A record with the server's own time, and a body that the feed will find unreadable.
fn damaged(message: StreamMessage) -> Record {
    Record {
        position: message.sequence.saturating_sub(1),
        published_at: Timestamp::from_micros(message.time.unix_timestamp().saturating_mul(1_000_000)),
        publisher_id: None,
        body: message.payload,
    }
}
