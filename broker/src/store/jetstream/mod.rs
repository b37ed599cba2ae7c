//! The log on NATS JetStream, with one stream per topic. Position `n` is stream sequence `n + 1`.
//!
//! A payload is the publish time in 8 bytes, the length of the publisher's id in one, that id, and the body.
//! A message with a publisher's id has a subject made from it, so a repeat is found for as long as the
//! message is kept. A stream has no way to skip sequences, so the positions of messages that it has lost are
//! filled with placeholders, whose body is empty.

mod append;
mod login;
mod read;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_nats::connection::State;
use async_nats::jetstream::context::{CreateStreamErrorKind, GetStreamErrorKind};
use async_nats::jetstream::response::Response;
use async_nats::jetstream::stream::{Config, Info, StorageType, Stream};
use async_nats::jetstream::{Context, ErrorCode};
use async_nats::{Client, ConnectOptions, ServerAddr};
use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{FutureExt, TryFutureExt};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::task::TaskTracker;

pub(crate) use self::login::LoginFiles;
use crate::log::{Batch, Bounds, Extent, Feed, Log, Published, Record};
use crate::model::{Error, Result, Timestamp, TopicId, digest};

/// NATS advises against more. It fits any message, unless both its data and its header are near their limits.
const LEAST_MAX_PAYLOAD: usize = 8 << 20;
const TIMEOUT: Duration = Duration::from_secs(5);
/// After three of these without an answer the client reconnects. Its own default takes minutes.
const PING_INTERVAL: Duration = Duration::from_secs(2);
/// The server drops a client for which more than 64 MB wait, and a page is 2 to 10 MiB.
const PAGES_AT_ONCE: usize = 6;

#[derive(Clone)]
pub struct JetStreamOptions {
    /// `nats://` or `tls://` URLs. The first one's user and password, or token, are used for all.
    pub urls: Vec<url::Url>,
    /// For new streams. None is three on a cluster, and one on a single server.
    pub replicas: Option<usize>,
    /// Roots to trust, in PEM.
    pub ca_file: Option<std::path::PathBuf>,
}

pub(crate) struct JetStreamLog {
    nats: Nats,
    replicas: usize,
    queues: Mutex<HashMap<TopicId, Arc<append::Queue>>>,
    tasks: TaskTracker,
}

#[derive(Clone)]
struct Nats {
    client: Client,
    context: Context,
    pages: Arc<Semaphore>,
}

fn stream_name(topic: TopicId) -> String {
    format!("BELFRY_{:016x}", topic.0)
}

fn subject(topic: TopicId, last: &str) -> String {
    format!("belfry.{:016x}.{last}", topic.0)
}

fn subject_of(topic: TopicId, publisher_id: Option<&str>) -> String {
    publisher_id.map_or_else(|| subject(topic, "_"), |id| subject(topic, &digest(&[id])[..32]))
}

fn encode(published_at: Timestamp, publisher_id: Option<&str>, body: &[u8]) -> Bytes {
    let id = publisher_id.unwrap_or_default().as_bytes();
    [&published_at.micros().to_be_bytes()[..], &[id.len() as u8], id, body].concat().into()
}

/// None if the payload is damaged.
fn decode(sequence: u64, payload: &Bytes) -> Option<Record> {
    let (time, rest) = payload.split_first_chunk()?;
    let (length, rest) = rest.split_first()?;
    let (id, body) = rest.split_at_checked(usize::from(*length))?;
    Some(Record {
        position: sequence.checked_sub(1)?,
        published_at: Timestamp::from_micros(i64::from_be_bytes(*time)),
        publisher_id: Some(str::from_utf8(id).ok()?.to_owned()).filter(|id| !id.is_empty()),
        // Copied, so that a message in memory does not keep the connection's buffer alive.
        body: Bytes::copy_from_slice(body),
    })
}

fn failed(cause: impl std::error::Error + Send + Sync + 'static) -> Error {
    Error::unavailable("JetStream failed. Try again.").caused_by(cause)
}

/// An error that the server has answered with.
fn refused(topic: TopicId, error: async_nats::jetstream::Error) -> Error {
    if error.error_code() != ErrorCode::STREAM_NOT_FOUND {
        return failed(error);
    }
    Error::unavailable(format!(
        "The topic's stream {} is missing from NATS. Put it back, or PUT the topic with `\"log\":\"jetstream\"` to \
         go on without its messages.",
        stream_name(topic)
    ))
}

impl Nats {
    /// Every call goes through here. The client's own time limit starts only once a call is in its
    /// queue, which stands still while it has no connection.
    async fn ask<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        if self.client.connection_state() != State::Connected {
            return Err(Error::unavailable("NATS cannot be reached. Try again."));
        }
        tokio::time::timeout(TIMEOUT, call).await.map_err(failed)?
    }

    async fn stream(&self, topic: TopicId) -> Result<Stream<()>> {
        self.context.get_stream_no_info(stream_name(topic)).await.map_err(failed)
    }

    /// As the stream's leader sees them.
    async fn bounds(&self, topic: TopicId) -> Result<Bounds> {
        let (api, all) = (format!("STREAM.INFO.{}", stream_name(topic)), serde_json::json!({}));
        let info: Info = match self.ask(self.context.request(api, &all).map_err(failed)).await? {
            Response::Ok(info) => info,
            Response::Err { error } => return Err(refused(topic, error)),
        };
        // Without a leader, any replica answers with what it happens to have.
        if info.cluster.is_some_and(|cluster| cluster.leader.is_none()) {
            return Err(Error::unavailable("The topic's stream has no leader. Try again."));
        }
        Ok(Bounds { first: info.state.first_sequence.saturating_sub(1), head: info.state.last_sequence })
    }
}

impl JetStreamLog {
    /// Connects, and refuses a server that cannot keep the log's promises.
    pub async fn connect(options: &JetStreamOptions, login: &LoginFiles, tasks: TaskTracker) -> Result<Self> {
        let connect =
            ConnectOptions::new().name("belfry").request_timeout(Some(TIMEOUT)).ping_interval(PING_INTERVAL);
        let mut connect = login.log_in(connect, options.urls.first()).await?;
        if let Some(file) = &options.ca_file {
            connect = connect.add_root_certificates(file.clone());
        }
        let servers = options.urls.iter().map(|url| ServerAddr::from_url(url.clone()));
        let servers: Vec<_> = servers
            .collect::<Result<_, _>>()
            .map_err(|_| Error::invalid("The NATS URL must start with nats:// or tls://."))?;
        let client = connect.connect(servers).await.map_err(login::not_connected)?;
        let server = client.server_info();
        let problem = if !client.is_server_compatible(2, 12, 0) {
            format!("is version {}, and atomic batches need 2.12 or later", server.version)
        } else if !server.jetstream {
            "does not have JetStream on. Start it with `jetstream {}`".into()
        } else if server.max_payload < LEAST_MAX_PAYLOAD {
            format!("takes messages of only {} bytes. Set `max_payload: 8MB`", server.max_payload)
        } else {
            let replicas = options.replicas.unwrap_or(if server.cluster.is_some() { 3 } else { 1 });
            let context = async_nats::jetstream::new(client.clone());
            let nats = Nats { client, context, pages: Semaphore::new(PAGES_AT_ONCE).into() };
            return Ok(Self { nats, replicas, queues: Mutex::default(), tasks });
        };
        Err(Error::invalid(format!("The NATS server {problem}.")))
    }
}

#[async_trait]
impl Log for JetStreamLog {
    async fn create(&self, topic: TopicId, first: u64) -> Result<()> {
        let config = Config {
            name: stream_name(topic),
            subjects: vec![subject(topic, "*")],
            storage: StorageType::File,
            num_replicas: self.replicas,
            first_sequence: (first > 0).then_some(first + 1),
            allow_direct: true,
            allow_atomic_publish: true,
            // A deleted message would be lost to the subscriptions that have not had it.
            deny_delete: true,
            ..Config::default()
        };
        match self.nats.ask(self.nats.context.create_stream(config).map(Ok)).await? {
            Err(error) => match error.kind() {
                CreateStreamErrorKind::JetStream(cause)
                    if cause.error_code() == ErrorCode::STREAM_NAME_EXIST =>
                {
                    Ok(())
                }
                _ => Err(failed(error)),
            },
            Ok(_) => Ok(()),
        }
    }

    async fn destroy(&self, topic: TopicId) -> Result<()> {
        self.queues.lock().remove(&topic);
        match self.nats.ask(self.nats.context.delete_stream(stream_name(topic)).map(Ok)).await? {
            Err(error) => match error.kind() {
                GetStreamErrorKind::JetStream(cause) if cause.error_code() == ErrorCode::STREAM_NOT_FOUND => {
                    Ok(())
                }
                _ => Err(failed(error)),
            },
            Ok(_) => Ok(()),
        }
    }

    async fn append(&self, feed: &Arc<Feed>, batch: Batch) -> Result<Vec<Published>> {
        let queue = self.queues.lock().entry(feed.topic).or_default().clone();
        queue.append(&self.nats, &self.tasks, feed, batch).await
    }

    async fn read(&self, topic: TopicId, from: u64, most: usize) -> Result<Vec<Record>> {
        self.nats.read(topic, from, most).await
    }

    async fn bounds(&self, topic: TopicId) -> Result<Bounds> {
        self.nats.bounds(topic).await
    }

    async fn bytes(&self, topic: TopicId) -> Result<u64> {
        Ok(self.nats.ask(self.nats.stream(topic).await?.get_info().map_err(failed)).await?.state.bytes)
    }

    async fn extent(&self, topic: TopicId, from: u64) -> Result<Extent> {
        // Both bounds only rise, so the log held at least this much between the two readings.
        let head = self.nats.bounds(topic).await?.head;
        let next = self.nats.record_from(topic, from).await?.map(|record| record.position);
        Ok(Extent { bounds: Bounds { first: self.nats.bounds(topic).await?.first, head }, next })
    }

    async fn skip_to(&self, topic: TopicId, head: u64) -> Result<()> {
        append::end_from(&self.nats, topic, head).await.map(drop)
    }

    fn is_remote(&self) -> bool {
        true
    }

    async fn trim(&self, topic: TopicId, position: u64) -> Result<()> {
        // To the server, sequence 0 or 1 means everything.
        if position > 0 {
            let stream = self.nats.stream(topic).await?;
            self.nats.ask(async { stream.purge().sequence(position + 1).await.map_err(failed) }).await?;
        }
        Ok(())
    }
}
