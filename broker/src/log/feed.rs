//! A topic's log as this node sees it: its bounds, the messages in memory, and who waits for more.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};
use std::time::Duration;

use parking_lot::RwLock;
use tokio::sync::mpsc;

use super::holes::Holes;
use super::router::{Front, Router};
use super::{
    Batch, Bounds, ChangedLogs, Log, PAGE_BYTES, PAGE_MESSAGES, Published, Record, TailBudget, Watch,
};
use crate::model::{
    Content, Message, MessageId, Result, Sealer, Selector, Subscription, Timestamp, TopicId, micros,
};
use crate::sync::{PeerNotifier, Wakeup};

/// What all feeds share.
pub(crate) struct FeedServices {
    pub budget: TailBudget,
    /// Holds a feed at most once, so it is bounded by their number.
    pub lagging: mpsc::UnboundedSender<Arc<Feed>>,
    pub peers: Arc<PeerNotifier>,
    pub changed: ChangedLogs,
}

pub(crate) struct Feed {
    pub topic: TopicId,
    pub(super) log: Arc<dyn Log>,
    /// Present on a sensitive topic.
    sealer: Option<Sealer>,
    services: Arc<FeedServices>,
    queued: AtomicBool,
    first: AtomicU64,
    head: AtomicU64,
    /// For a remote log: the head that the database is known to have, as its high-water mark.
    marked: AtomicU64,
    /// For a remote log: the latest [`Self::check`] failed.
    failing: AtomicBool,
    pub(super) holes: Holes,
    /// The topic's retention in microseconds.
    retention: AtomicI64,
    tail: RwLock<BTreeMap<u64, Arc<Message>>>,
    router: Arc<Router>,
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.report_change();
    }
}

impl Feed {
    pub fn new(
        topic: TopicId,
        log: Arc<dyn Log>,
        bounds: Bounds,
        sealer: Option<Sealer>,
        services: Arc<FeedServices>,
    ) -> Arc<Self> {
        Arc::new(Self {
            topic,
            log,
            sealer,
            services,
            queued: AtomicBool::new(false),
            first: bounds.first.into(),
            head: bounds.head.into(),
            marked: bounds.head.into(),
            failing: AtomicBool::new(false),
            holes: Holes::default(),
            retention: i64::MAX.into(),
            tail: RwLock::default(),
            router: Arc::new(Router::at(bounds.head)),
        })
    }

    pub fn head(&self) -> u64 {
        self.head.load(SeqCst)
    }

    pub fn bounds(&self) -> Bounds {
        Bounds { first: self.first.load(SeqCst), head: self.head() }
    }

    pub fn set_retention(&self, retention: Option<Duration>) {
        self.retention.store(retention.map_or(i64::MAX, micros), SeqCst);
    }

    /// Has the background tasks look at this log. Call it once the catalog shows the change.
    pub fn report_change(&self) {
        self.services.changed.add(self.topic);
    }

    /// Messages published before this are past retention, trimmed yet or not.
    pub fn cutoff(&self, now: Timestamp) -> Timestamp {
        Timestamp::from_micros(now.by_every_clock().micros().saturating_sub(self.retention.load(SeqCst)))
    }

    /// As [`Self::cutoff`], for a subscription that may have a shorter retention of its own.
    pub fn cutoff_for(&self, subscription: &Subscription, now: Timestamp) -> Timestamp {
        subscription.cutoff(self.cutoff(now), now)
    }

    pub fn encode(&self, content: &Content) -> Result<Vec<u8>> {
        let body = content.encode()?;
        match &self.sealer {
            Some(sealer) => sealer.seal(&self.topic.0.to_be_bytes(), &body),
            None => Ok(body),
        }
    }

    pub fn decode(&self, record: Record) -> Result<Message> {
        let Record { position, published_at, publisher_id, mut body } = record;
        if let Some(sealer) = &self.sealer {
            body = sealer.open(&self.topic.0.to_be_bytes(), &body)?.into();
        }
        let size = body.len();
        let mut content = Content::decode(body)?;
        content.publisher_id = publisher_id;
        let id = MessageId::of(self.topic, position, published_at);
        Ok(Message::new(id, position, published_at, content, size))
    }

    pub async fn append(self: &Arc<Self>, batch: Batch) -> Result<Vec<Published>> {
        self.log.append(self, batch).await
    }

    /// Adds consecutive messages that have just become durable.
    pub fn appended(self: &Arc<Self>, messages: &[Arc<Message>]) {
        let Some(last) = messages.last() else { return };
        self.keep(messages);
        self.head.fetch_max(last.position + 1, SeqCst);
        self.router.show(Front::Live, 0..0, messages);
        self.services.peers.appended(self.topic, last.position + 1);
        self.report_change();
        self.ask_to_catch_up();
    }

    /// Applies bounds that the storage or another node has reported.
    pub fn observe(self: &Arc<Self>, bounds: Bounds) {
        let head = self.head.fetch_max(bounds.head, SeqCst);
        let first = self.first.fetch_max(bounds.first, SeqCst);
        if head < bounds.head || first < bounds.first {
            self.report_change();
        }
        self.ask_to_catch_up();
    }

    /// A cursor that has moved from its `start` shows how far a remote log once reached, even if no high-water
    /// mark does.
    pub fn observe_cursor(self: &Arc<Self>, start: Option<u64>, cursor: u64) {
        if self.is_remote() && start.is_some_and(|start| cursor > start) {
            self.observe(Bounds { first: 0, head: cursor });
        }
    }

    /// Asks the storage where the log ends now.
    pub async fn refresh(self: &Arc<Self>) -> Result<()> {
        self.observe(self.log.bounds(self.topic).await?);
        Ok(())
    }

    pub fn is_remote(&self) -> bool {
        self.log.is_remote()
    }

    pub fn is_failing(&self) -> bool {
        self.failing.load(SeqCst)
    }

    /// As [`Self::refresh`], and makes sure that the storage never reuses a position.
    pub async fn check(self: &Arc<Self>) -> Result<()> {
        let known = self.head();
        let check = async {
            let bounds = self.log.bounds(self.topic).await?;
            self.observe(bounds);
            if bounds.head < known { self.log.skip_to(self.topic, known).await } else { Ok(()) }
        };
        let outcome = check.await;
        self.failing.store(outcome.is_err(), SeqCst);
        outcome
    }

    /// Replaces a missing remote log with an empty one, whose positions continue from the old one's.
    pub async fn replace_if_missing(self: &Arc<Self>) -> Result<()> {
        if self.check().await.is_err() {
            self.log.create(self.topic, self.head()).await?;
            self.check().await?;
        }
        Ok(())
    }

    /// The head of a remote log, if it has passed the high-water mark.
    pub fn unmarked_head(&self) -> Option<u64> {
        Some(self.head()).filter(|head| self.is_remote() && *head > self.marked.load(SeqCst))
    }

    pub fn set_marked(&self, head: u64) {
        self.marked.fetch_max(head, SeqCst);
    }

    pub(super) fn keep(self: &Arc<Self>, messages: &[Arc<Message>]) {
        self.tail.write().extend(messages.iter().map(|message| (message.position, message.clone())));
        self.services.budget.charge(self, messages);
    }

    pub fn evict(&self, positions: Range<u64>) {
        // Collected, so that the messages are freed after the lock is released.
        let _evicted: Vec<_> = self.tail.write().extract_if(positions, |_, _| true).collect();
    }

    pub fn cached(&self, positions: Range<u64>, most: usize) -> Vec<Arc<Message>> {
        let mut bytes = 0;
        let tail = self.tail.read();
        let consecutive = tail.range(positions.clone()).zip(positions).take(most);
        consecutive
            .take_while(|((position, message), expected)| {
                let fits = bytes < PAGE_BYTES;
                bytes += message.size;
                fits && *position == expected
            })
            .map(|((_, message), _)| message.clone())
            .collect()
    }

    pub async fn trim(&self, position: u64) -> Result<()> {
        self.log.trim(self.topic, position).await?;
        self.first.fetch_max(position, SeqCst);
        self.evict(0..position);
        self.report_change();
        Ok(())
    }

    /// Wakes `wakeup` at the first message from `from` on that `selector` matches.
    ///
    /// If such messages may already have been routed, the reader is woken at once, and scans the log itself.
    /// With `rescan` the feed scans instead, once for all readers that ask.
    pub fn watch(
        self: &Arc<Self>,
        from: u64,
        selector: &Arc<Selector>,
        wakeup: &Arc<Wakeup>,
        rescan: bool,
    ) -> Watch {
        let watch = self.router.watch(from, selector, wakeup, rescan);
        self.ask_to_catch_up();
        watch
    }

    fn ask_to_catch_up(self: &Arc<Self>) {
        if self.router.lags(self.head()) && !self.queued.swap(true, SeqCst) {
            // The queue is closed only when the broker has closed.
            self.services.lagging.send(self.clone()).ok();
        }
    }

    /// Routes some of the messages that did not pass through this node's writer, and some of a
    /// rescan's, and queues itself for the rest. It reads nothing that nobody waits for.
    pub async fn catch_up(self: &Arc<Self>) -> Result<()> {
        let outcome = self.route_some().await;
        self.queued.store(false, SeqCst);
        // A remote log that fails would crowd out the others. Its next successful check queues it again.
        if outcome.is_ok() || !self.is_remote() {
            self.ask_to_catch_up();
        }
        outcome
    }

    async fn route_some(self: &Arc<Self>) -> Result<()> {
        for turn in 0..16 {
            let wants = |front| Some((front, self.router.wants(front, self.head(), turn == 0)?));
            let wanted = [Front::Live, Front::Rescan].map(wants);
            if wanted == [None, None] {
                break;
            }
            for (front, from) in wanted.into_iter().flatten() {
                let slice = self.read_kept(from, PAGE_MESSAGES, PAGE_MESSAGES).await?;
                self.router.show(front, from..slice.start, &slice.messages);
            }
            tokio::task::consume_budget().await;
        }
        Ok(())
    }
}
