//! A placeholder for a log that this node is not configured to reach. Another node created its topic, and one
//! such topic must not keep this node from serving the others.

use std::sync::Arc;

use async_trait::async_trait;

use super::{Batch, Bounds, Extent, Feed, Log, Published, Record};
use crate::model::{Error, Result, TopicId};

pub(crate) struct AbsentLog;

fn absent<T>() -> Result<T> {
    Err(Error::unavailable("This topic's log is on JetStream, and this node has no BELFRY_NATS_URL."))
}

#[async_trait]
impl Log for AbsentLog {
    async fn create(&self, _: TopicId, _: u64) -> Result<()> {
        absent()
    }

    async fn destroy(&self, _: TopicId) -> Result<()> {
        absent()
    }

    async fn append(&self, _: &Arc<Feed>, _: Batch) -> Result<Vec<Published>> {
        absent()
    }

    async fn read(&self, _: TopicId, _: u64, _: usize) -> Result<Vec<Record>> {
        absent()
    }

    async fn bounds(&self, _: TopicId) -> Result<Bounds> {
        absent()
    }

    async fn extent(&self, _: TopicId, _: u64) -> Result<Extent> {
        absent()
    }

    async fn skip_to(&self, _: TopicId, _: u64) -> Result<()> {
        absent()
    }

    fn is_remote(&self) -> bool {
        true
    }

    async fn trim(&self, _: TopicId, _: u64) -> Result<()> {
        absent()
    }
}
