//! A subscription's position in its topic's log, and the task that saves it.
//!
//! There are three ways to consume from there. The worker pool takes messages and reports on them
//! (`push`), consumers lease and settle them (`pull`), and sockets read in order and acknowledge
//! (`follow`). All three move the same [`Progress`].

mod backlog;
mod endpoint;
mod follow;
mod handover;
mod idle;
mod priority;
mod progress;
mod pull;
mod push;
mod release;
mod saver;
mod state;
mod status;
mod take;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use sea_orm::EntityTrait;
use tokio::sync::oneshot;

pub(crate) use follow::{FollowStart, Missed};
use idle::WorkerMemory;
pub(crate) use idle::{Evicted, IdleState, KeptMemory, Resume};
pub use priority::PriorityWatch;
pub(crate) use progress::Progress;
pub use pull::{Action, Leased};
pub use push::Disposition;
pub(crate) use saver::Saver;
use state::{CursorState, Saved};
pub(crate) use status::PositionState;
pub use status::Status;
pub use take::{Source, Taken};

use crate::log::Feed;
use crate::model::{Error, Outcome, Result, State, Subscription, SubscriptionId, Timestamp, TopicId};
use crate::store::{SavedProgress, read_progress};
use crate::sync::{ReadyQueue, Shard, Wakeup};

/// How many times a change is retried when other nodes keep saving first.
const MAX_CONFLICTS: usize = 200;

pub struct Cursor {
    pub(crate) feed: Arc<Feed>,
    pub(crate) shard: Shard,
    subscription: ArcSwap<Subscription>,
    removed: AtomicBool,
    /// It has been looked up since the cache last asked.
    used: AtomicBool,
    /// It leaves memory as soon as it is idle.
    transient: AtomicBool,
    wakeup: Arc<Wakeup>,
    state: Mutex<CursorState>,
    /// Held while messages are read to be handed out, so two readers never plan the same ones.
    reading: tokio::sync::Mutex<()>,
    saver: Arc<Saver>,
    /// What the pool has learnt about the endpoint, kept while the subscription has no worker.
    worker_memory: Mutex<Option<WorkerMemory>>,
}

impl Cursor {
    /// It does nothing until it is [started](Self::start).
    pub(crate) fn new(
        ready: &Arc<ReadyQueue>,
        saver: &Arc<Saver>,
        feed: Arc<Feed>,
        subscription: Arc<Subscription>,
        saved: &SavedProgress,
    ) -> Result<Arc<Self>> {
        let wakeup = if subscription.transport.is_push() {
            Wakeup::with_ready_queue(subscription.id, ready.clone())
        } else {
            Wakeup::default()
        };
        feed.observe_cursor(subscription.start_position(), saved.cursor());
        Ok(Arc::new(Self {
            feed,
            shard: Shard::of(subscription.id),
            state: Mutex::new(CursorState::new(saved, subscription.selector())?),
            subscription: ArcSwap::new(subscription),
            removed: AtomicBool::new(false),
            used: AtomicBool::new(false),
            transient: AtomicBool::new(false),
            wakeup: Arc::new(wakeup),
            reading: tokio::sync::Mutex::default(),
            saver: saver.clone(),
            worker_memory: Mutex::default(),
        }))
    }

    /// Begins to watch the feed. See [`Self::rewatch`] for `among_many`.
    pub(crate) fn start(self: &Arc<Self>, among_many: bool) {
        self.rewatch(&mut self.state.lock(), among_many);
    }

    /// Its topic and its id, which name its saved progress.
    pub(crate) fn key(&self) -> (TopicId, SubscriptionId) {
        (self.feed.topic, self.subscription.load().id)
    }

    /// The subscription as it is now.
    pub fn subscription(&self) -> Arc<Subscription> {
        self.subscription.load_full()
    }

    /// The subscription, if this node may send anything to it at this moment.
    pub fn active(&self) -> Option<Arc<Subscription>> {
        let (subscription, shard_leases) = (self.subscription(), &self.saver.shard_leases);
        let here = !subscription.transport.is_push() || shard_leases.may_send(self.shard);
        (here && !self.is_removed() && subscription.state() == State::Active).then_some(subscription)
    }

    pub(crate) fn subscription_state(&self) -> State {
        self.subscription.load().state()
    }

    pub(crate) fn is_removed(&self) -> bool {
        self.removed.load(SeqCst)
    }

    /// Applies the subscription's rows after a change.
    pub(crate) fn update(
        self: &Arc<Self>,
        subscription: Arc<Subscription>,
        saved: &SavedProgress,
    ) -> Result<()> {
        let mut state = self.state.lock();
        self.adopt(&mut state, saved)?;
        let selector = subscription.selector();
        if selector != *state.selector {
            // Messages that the old filter skipped stay skipped.
            state.skip_unwanted();
            if state.progress.cursor() != state.saved_cursor {
                self.save_soon(&mut state);
            }
            (state.selector, state.watch) = (selector.shared(), None);
        }
        let replaced = Arc::downgrade(&self.subscription.swap(subscription));
        state.replaced.push(replaced);
        state.replaced.retain(|earlier| earlier.strong_count() > 0);
        self.rewatch(&mut state, false);
        self.wakeup.wake();
        Ok(())
    }

    pub(crate) fn remove(&self) {
        self.removed.store(true, SeqCst);
        self.state.lock().watch = None;
        self.wakeup.wake();
    }

    pub(crate) fn rewind(self: &Arc<Self>, step: std::time::Duration) {
        let mut state = self.state.lock();
        state.progress.rewind(step);
        if state.progress.open().len() > 0 {
            if self.is_pushed() && self.is_ours() {
                self.save_soon(&mut state);
            }
            self.wakeup.wake();
        }
    }

    pub(crate) fn expect_replays(&self) {
        self.state.lock().replays += 1;
        self.wakeup.wake();
    }

    /// Watches the feed from the cursor's position, however far behind that is. A push subscription scans the
    /// log itself, unless it is `among_many` that start together and can share one scan.
    fn rewatch(self: &Arc<Self>, state: &mut CursorState, among_many: bool) {
        self.report_later(state);
        if !self.subscription.load().lifecycle.is_confirmed() || (self.is_pushed() && !self.is_ours()) {
            return;
        }
        self.watch(state, among_many || !self.is_pushed());
        if state.progress.open().len() > 0 || state.replays > 0 {
            self.wakeup.wake();
        }
    }

    fn watch(&self, state: &mut CursorState, rescan: bool) {
        state.skip_unwanted();
        let from = state.progress.cursor();
        if !self.is_removed()
            && !state
                .watch
                .as_ref()
                .is_some_and(|watch| watch.covers(from) && (rescan || !watch.is_rescanning()))
        {
            state.watch = Some(self.feed.watch(from, &state.selector, &self.wakeup, rescan));
        }
    }

    /// Saves an idle cursor, which has only skipped filtered messages, if its stored position is before
    /// `position`. This bounds the scan after a crash, and keeps filtered messages that were trimmed from
    /// counting as lost.
    pub(crate) fn checkpoint(self: &Arc<Self>, position: u64) {
        let mut state = self.state.lock();
        state.skip_unwanted();
        if self.is_ours() && state.saved_cursor < position.min(state.progress.cursor()) {
            self.save_soon(&mut state);
        }
    }

    fn save_soon(self: &Arc<Self>, state: &mut CursorState) {
        if !std::mem::replace(&mut state.queued, true) {
            self.saver.soon(self.clone());
        }
    }

    /// Schedules a save for the time when the unreported losses may raise their system event.
    fn report_later(self: &Arc<Self>, state: &mut CursorState) {
        if !state.report_queued
            && let Some(wait) = state.progress.losses.next_due(Timestamp::now())
        {
            state.report_queued = true;
            self.saver.later(self, wait);
        }
    }

    /// Requests an immediate save. The future gives its result.
    fn save_now(self: &Arc<Self>, state: &mut CursorState) -> impl Future<Output = Result<Saved>> + use<> {
        let (waiter, saved) = oneshot::channel();
        if state.waiters.is_empty() {
            self.saver.now(self.clone());
        }
        state.waiters.push(waiter);
        let stopped = self.saver.stopped.clone();
        async move { stopped.run_until_cancelled(saved).await.and_then(Result::ok).ok_or_else(Error::stopping)? }
    }

    /// Catches up with what other nodes have saved.
    pub(crate) async fn see_saved(self: &Arc<Self>) -> Result<()> {
        let store = &self.saver.store;
        if store.is_shared() {
            let (key @ (_, id), db) = (self.key(), &store.read);
            let saved = if self.is_pushed() {
                Box::pin(read_progress(db, &[key])).await?.remove(&id).transpose()?
            } else {
                // Only the pool saves positions in blocks.
                let row = belfry_entity::progress::Entity::find_by_id(id.hex()).one(db).await?;
                row.map(|row| SavedProgress { row, shared: None })
            };
            self.adopt(&mut self.state.lock(), &saved.ok_or_else(Subscription::not_found)?)?;
        }
        Ok(())
    }

    fn adopt(self: &Arc<Self>, state: &mut CursorState, saved: &SavedProgress) -> Result<()> {
        let seeks = state.progress.seeks;
        if state.adopt(saved)? {
            // Nothing waits for a socket's ack to be saved, so it is applied again here.
            if let Some(position) = state.unsaved_ack.take().filter(|_| state.progress.seeks == seeks) {
                self.ack_soon(state, position);
            }
            self.rewatch(state, false);
            self.wakeup.wake();
        }
        Ok(())
    }

    /// Makes a change and returns once it is on disk. If another node saves first, the change is
    /// made again on top of that.
    async fn durably<T>(self: &Arc<Self>, mut change: impl FnMut(&mut CursorState) -> T) -> Result<T> {
        self.see_saved().await?;
        for _ in 0..MAX_CONFLICTS {
            let (result, saved) = {
                let mut state = self.state.lock();
                (change(&mut state), self.save_now(&mut state))
            };
            self.wakeup.wake();
            if saved.await? == Saved::Yes {
                return Ok(result);
            }
        }
        Err(contended())
    }

    pub(crate) async fn seek(self: &Arc<Self>, position: u64) -> Result<()> {
        self.durably(|state| {
            state.skip_unwanted();
            for left in state.progress.seek(position) {
                state.journal.settle(Outcome::Skipped, left);
            }
            (state.generation, state.sought) = (state.generation + 1, true);
            (state.watch, state.unsaved_ack) = (None, None);
            self.rewatch(state, false);
        })
        .await
    }
}

fn contended() -> Error {
    Error::unavailable("Other nodes keep changing this subscription. Try again.")
}
