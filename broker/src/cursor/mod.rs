//! A subscription's position in its topic's log, and the task that saves it.
//!
//! There are three ways to consume from there. The worker pool takes messages and reports on them
//! (`push`), consumers lease and settle them (`pull`), and sockets read in order and acknowledge
//! (`follow`). All three move the same [`Progress`].

mod follow;
mod handover;
mod progress;
mod pull;
mod push;
mod saver;
mod state;
mod status;
mod take;

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use sea_orm::EntityTrait;
use tokio::sync::oneshot;

pub(crate) use follow::FollowStart;
pub(crate) use progress::Progress;
pub use pull::{Action, Leased};
pub use push::Disposition;
pub(crate) use saver::Saver;
use state::{Ledger, Saved};
pub(crate) use status::Standing;
pub use status::Status;
pub use take::{Source, Taken};

use crate::log::Feed;
use crate::model::{Error, Outcome, Result, State, Subscription};
use crate::sync::{Bell, ReadyQueue, Shard};

/// How often a change is made again when other nodes keep saving first.
const MAX_OVERTAKES: usize = 200;

pub struct Cursor {
    pub(crate) feed: Arc<Feed>,
    pub(crate) shard: Shard,
    subscription: ArcSwap<Subscription>,
    removed: AtomicBool,
    bell: Arc<Bell>,
    ledger: Mutex<Ledger>,
    /// Held while messages are read to be handed out, so two readers never plan the same ones.
    reading: tokio::sync::Mutex<()>,
    saver: Arc<Saver>,
    /// What the pool has learnt about the endpoint, kept while no worker attends to it.
    parked: Mutex<Option<Box<dyn Any + Send>>>,
}

impl Cursor {
    pub(crate) fn new(
        ready: &ReadyQueue,
        saver: &Arc<Saver>,
        feed: Arc<Feed>,
        subscription: Arc<Subscription>,
        row: &belfry_entity::progress::Model,
        among_many: bool,
    ) -> Result<Arc<Self>> {
        let bell = if subscription.transport.is_push() {
            Bell::summoning(subscription.id, ready.clone())
        } else {
            Bell::default()
        };
        let cursor = Arc::new(Self {
            feed,
            shard: Shard::of(subscription.id),
            ledger: Mutex::new(Ledger::new(row, subscription.selector())?),
            subscription: ArcSwap::new(subscription),
            removed: AtomicBool::new(false),
            bell: Arc::new(bell),
            reading: tokio::sync::Mutex::default(),
            saver: saver.clone(),
            parked: Mutex::default(),
        });
        cursor.rewatch(&mut cursor.ledger.lock(), among_many);
        Ok(cursor)
    }

    /// The subscription as it is now.
    pub fn subscription(&self) -> Arc<Subscription> {
        self.subscription.load_full()
    }

    /// The subscription, if this node may send anything to it at this moment.
    pub fn active(&self) -> Option<Arc<Subscription>> {
        let (subscription, tenure) = (self.subscription(), &self.saver.tenure);
        let here = !subscription.transport.is_push() || tenure.may_send(self.shard);
        (here && !self.is_removed() && subscription.state() == State::Active).then_some(subscription)
    }

    pub(crate) fn subscription_state(&self) -> State {
        self.subscription.load().state()
    }

    pub(crate) fn is_removed(&self) -> bool {
        self.removed.load(SeqCst)
    }

    /// Takes in the subscription's rows after a change.
    pub(crate) fn update(
        self: &Arc<Self>,
        subscription: Arc<Subscription>,
        row: &belfry_entity::progress::Model,
    ) -> Result<()> {
        let mut ledger = self.ledger.lock();
        self.adopt(&mut ledger, row)?;
        let selector = subscription.selector();
        if selector != *ledger.selector {
            // What the old filter passed over stays passed over.
            ledger.skip_unwanted();
            if ledger.progress.cursor() != ledger.saved_cursor {
                self.save_soon(&mut ledger);
            }
            (ledger.selector, ledger.watch) = (Arc::new(selector), None);
        }
        self.subscription.store(subscription);
        self.rewatch(&mut ledger, false);
        self.bell.ring();
        Ok(())
    }

    pub(crate) fn remove(&self) {
        self.removed.store(true, SeqCst);
        self.ledger.lock().watch = None;
        self.bell.ring();
    }

    pub(crate) fn rewind(&self, step: std::time::Duration) {
        let progress = &mut self.ledger.lock().progress;
        progress.rewind(step);
        if progress.open().len() > 0 {
            self.bell.ring();
        }
    }

    pub(crate) fn expect_replays(&self) {
        self.ledger.lock().replays += 1;
        self.bell.ring();
    }

    /// Watches from wherever the cursor has been put, however far behind. A push subscription
    /// looks for itself, unless it is `among_many` that start together and can share one scan.
    fn rewatch(&self, ledger: &mut Ledger, among_many: bool) {
        if !self.subscription.load().life.is_confirmed() || (self.is_pushed() && !self.is_ours()) {
            return;
        }
        self.watch(ledger, among_many || !self.is_pushed());
        if ledger.progress.open().len() > 0 || ledger.replays > 0 {
            self.bell.ring();
        }
    }

    fn watch(&self, ledger: &mut Ledger, rescan: bool) {
        ledger.skip_unwanted();
        let from = ledger.progress.cursor();
        if !self.is_removed()
            && !ledger
                .watch
                .as_ref()
                .is_some_and(|watch| watch.guards(from) && (rescan || !watch.is_rescanning()))
        {
            ledger.watch = Some(self.feed.watch(from, &ledger.selector, &self.bell, rescan));
        }
    }

    /// Saves a cursor that has only slept, if its row is still before `position`. This bounds the
    /// scan after a crash, and keeps trimmed messages that were never for it from counting as lost.
    pub(crate) fn checkpoint(self: &Arc<Self>, position: u64) {
        let mut ledger = self.ledger.lock();
        ledger.skip_unwanted();
        if self.is_ours() && ledger.saved_cursor < position.min(ledger.progress.cursor()) {
            self.save_soon(&mut ledger);
        }
    }

    fn save_soon(self: &Arc<Self>, ledger: &mut Ledger) {
        if !std::mem::replace(&mut ledger.queued, true) {
            self.saver.soon(self.clone());
        }
    }

    /// Asks for a save at once. The future says how it ended.
    fn save_now(self: &Arc<Self>, ledger: &mut Ledger) -> impl Future<Output = Result<Saved>> + use<> {
        let (waiter, saved) = oneshot::channel();
        if ledger.waiters.is_empty() {
            self.saver.now(self.clone());
        }
        ledger.waiters.push(waiter);
        let stopped = self.saver.stopped.clone();
        async move { stopped.run_until_cancelled(saved).await.and_then(Result::ok).ok_or_else(Error::stopping)? }
    }

    /// Catches up with what other nodes have saved.
    pub(crate) async fn see_saved(self: &Arc<Self>) -> Result<()> {
        let store = &self.saver.store;
        if store.is_shared() {
            let id = self.subscription.load().id.hex();
            let row = belfry_entity::progress::Entity::find_by_id(id).one(&store.read).await?;
            self.adopt(&mut self.ledger.lock(), &row.ok_or_else(Subscription::not_found)?)?;
        }
        Ok(())
    }

    fn adopt(self: &Arc<Self>, ledger: &mut Ledger, row: &belfry_entity::progress::Model) -> Result<()> {
        let seeks = ledger.progress.seeks;
        if ledger.adopt(row)? {
            // A socket's ack is not waited for, so it is made again here.
            if let Some(position) = ledger.unsaved_ack.take().filter(|_| ledger.progress.seeks == seeks) {
                self.ack_soon(ledger, position);
            }
            self.rewatch(ledger, false);
            self.bell.ring();
        }
        Ok(())
    }

    /// Makes a change and returns once it is on disk. If another node saves first, the change is
    /// made again on top of that.
    async fn durably<T>(self: &Arc<Self>, mut change: impl FnMut(&mut Ledger) -> T) -> Result<T> {
        self.see_saved().await?;
        for _ in 0..MAX_OVERTAKES {
            let (result, saved) = {
                let mut ledger = self.ledger.lock();
                (change(&mut ledger), self.save_now(&mut ledger))
            };
            self.bell.ring();
            if saved.await? == Saved::Yes {
                return Ok(result);
            }
        }
        Err(contended())
    }

    pub(crate) async fn seek(self: &Arc<Self>, position: u64) -> Result<()> {
        self.durably(|ledger| {
            ledger.skip_unwanted();
            for left in ledger.progress.seek(position) {
                ledger.journal.settle(Outcome::Skipped, left);
            }
            (ledger.generation, ledger.sought) = (ledger.generation + 1, true);
            (ledger.watch, ledger.unsaved_ack) = (None, None);
            self.rewatch(ledger, false);
        })
        .await
    }
}

fn contended() -> Error {
    Error::unavailable("Other nodes keep changing this subscription. Try again.")
}
