//! Reading a stream: quickly from any replica, and from the leader when that one's answer is in doubt.

use async_nats::header::NATS_SEQUENCE;
use async_nats::jetstream::message::StreamMessage;
use async_nats::jetstream::stream::{LastRawMessageErrorKind, RawMessageError};
use futures_util::{FutureExt, StreamExt};
use serde_json::json;

use super::{Nats, TIMEOUT, behind, decode, failed, stream_name, subject, subject_of};
use crate::log::{PAGE_BYTES, Record};
use crate::model::{Result, TopicId};

impl Nats {
    pub(super) async fn read(&self, topic: TopicId, from: u64, most: usize) -> Result<Vec<Record>> {
        let turn = self.pages.acquire().await.map_err(failed)?;
        let records = self.ask(self.read_replica(topic, from, most)).await?;
        drop(turn);
        if records.first().is_some_and(|record| record.position == from) {
            return Ok(records);
        }
        // A replica that lags looks just like a log that has been trimmed.
        let bounds = self.bounds(topic).await?;
        let first = from.max(bounds.first);
        // Only positions that are known to have been stored are ever asked for.
        if from >= bounds.head {
            return Err(behind());
        }
        if first >= bounds.head {
            return Ok(Vec::new());
        }
        if records.first().is_some_and(|record| record.position == first) {
            return Ok(records);
        }
        let record = self.record_at(topic, first).await?;
        Ok(vec![record.ok_or_else(behind)?])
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
            let record = decode(sequence, &reply.payload)?;
            if records.last().is_some_and(|last| last.position + 1 != record.position) {
                break;
            }
            records.push(record);
        }
        Ok(records)
    }

    pub(super) async fn record_at(&self, topic: TopicId, position: u64) -> Result<Option<Record>> {
        self.ask(self.stream(topic).await?.get_raw_message(position + 1).map(found)).await
    }

    pub(super) async fn record_by_id(&self, topic: TopicId, publisher_id: &str) -> Result<Option<Record>> {
        let subject = subject_of(topic, Some(publisher_id));
        self.ask(self.stream(topic).await?.get_last_raw_message_by_subject(&subject).map(found)).await
    }
}

fn found(answer: Result<StreamMessage, RawMessageError>) -> Result<Option<Record>> {
    match answer {
        Ok(message) => decode(message.sequence, &message.payload).map(Some),
        Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => Ok(None),
        Err(error) => Err(failed(error)),
    }
}
