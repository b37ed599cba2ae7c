//! The worker of one subscription: takes what its send window allows, and runs those sends concurrently.

mod batch;
mod plan;
mod rest;

use std::sync::Arc;
use std::time::Duration;

use belfry_broker::{Cursor, Disposition, Health, Result, State, Subscription, Taken, Timestamp, rate_quota};
use futures_util::future::{BoxFuture, OptionFuture};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use governor::{DefaultDirectRateLimiter, RateLimiter};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use self::plan::Plan;
use self::rest::Rest;
use super::admission::Slot;
use super::send::Route;
use super::window::{SendWindow, Signal};
use super::{PAUSE_AFTER_FAULT, Shared, queueing};
use crate::outbound::Destination;
use crate::provider::Permit;

/// The burst that a rate limit allows. A timer is too coarse to space fast sends one by one.
const RATE_BURST: Duration = Duration::from_millis(20);

/// What is kept for the subscription's next worker.
#[derive(Default)]
struct WorkerState {
    window: SendWindow,
    limiter: Option<Box<(f64, DefaultDirectRateLimiter)>>,
    /// The route's `since`, if the last worker left while it had work.
    sending_since: Option<Timestamp>,
}

struct Worker {
    shared: Arc<Shared>,
    cursor: Arc<Cursor>,
    /// None while nothing may be sent.
    route: Option<Arc<Route>>,
    state: WorkerState,
    /// Messages that wait for their batch to fill.
    batch: Vec<Taken>,
    /// This batch's part of the memory budget for batches.
    filling: Option<OwnedSemaphorePermit>,
    paused_until: Option<Instant>,
    /// The provider's permit for the next send.
    permit: Option<Box<Permit>>,
    /// Held while it sends, or waits for a permit to.
    slot: Option<Slot>,
    may_linger: bool,
    stopping: CancellationToken,
}

type Taking = BoxFuture<'static, Result<Vec<Taken>>>;

pub(super) async fn run(shared: Arc<Shared>, cursor: Arc<Cursor>, may_linger: bool) {
    let state = cursor.recall().unwrap_or_default();
    let (stopping, wakeup) = (shared.stopping.child_token(), cursor.clone());
    let mut worker = Worker {
        shared,
        cursor,
        route: None,
        state,
        batch: Vec::new(),
        filling: None,
        paused_until: None,
        permit: None,
        slot: None,
        may_linger,
        stopping: stopping.clone(),
    };
    let mut sending = FuturesUnordered::new();
    let mut taking: Option<Taking> = None;
    let mut queued: Option<BoxFuture<'static, Option<Permit>>> = None;
    let mut stopped = std::pin::pin!(stopping.cancelled());
    loop {
        let seen = wakeup.wake_count();
        if worker.follow_changes() {
            (queued, worker.permit) = (None, None);
        }
        let (mut wake, mut gives_way, mut is_lingering) = (None, false, false);
        if taking.is_none() {
            match worker.plan(sending.len(), queued.is_some()) {
                Plan::GiveWay => gives_way = true,
                Plan::Queue => queued = queued.or_else(|| worker.queue()),
                Plan::Take(future) => (taking, queued) = (Some(future), None),
                Plan::Sleep(until) => (wake, queued, worker.permit) = (Some(until), None, None),
                Plan::Wait => (queued, worker.permit) = (None, None),
                Plan::SendBatch => {
                    let batch = worker.cut_batch();
                    sending.extend(worker.send(batch));
                    continue;
                }
            }
        }
        if taking.is_none() && queued.is_none() && sending.is_empty() {
            match worker.rest(wake, gives_way) {
                Rest::Until(time) => wake = Some(time),
                Rest::LeaveAt(time) => (wake, is_lingering) = (Some(time), true),
                rest if worker.leave(seen, matches!(rest, Rest::Park)) => return,
                Rest::Leave | Rest::Park => continue,
            }
        }
        let listening = taking.is_none();
        tokio::select! {
            biased;
            () = &mut stopped => break,
            Some(taken) = OptionFuture::from(taking.as_mut()) => {
                taking = None;
                let singles = worker.accept(taken);
                sending.extend(singles.into_iter().filter_map(|taken| worker.send(vec![taken])));
                worker.permit = None;
                tokio::task::consume_budget().await;
            }
            Some(permit) = OptionFuture::from(queued.as_mut()) => (queued, worker.permit) = (None, permit.map(Box::new)),
            Some(signal) = sending.next() => {
                worker.observe(signal);
                // Taking for all that have finished at once costs less than taking for each.
                while let Some(Some(signal)) = sending.next().now_or_never() {
                    worker.observe(signal);
                }
            }
            () = wakeup.woken_since(seen), if listening => {}
            Some(()) = OptionFuture::from(wake.map(tokio::time::sleep_until)) => {
                if is_lingering && worker.leave(seen, false) {
                    return;
                }
            }
        }
    }
    drop((taking, queued, worker.permit.take()));
    while let Some(signal) = sending.next().await {
        worker.observe(signal);
    }
}

impl Worker {
    /// Returns whether its place in a provider's queue, or its permit, no longer applies.
    fn follow_changes(&mut self) -> bool {
        let active = self.cursor.active();
        let known = self.route.as_ref().map(|route| route.subscription());
        let Some(subscription) = active else {
            // When it becomes active again, earlier failures do not count.
            (self.route, self.state.window, self.state.sending_since) = (None, SendWindow::default(), None);
            self.batch.drain(..).for_each(|taken| self.cursor.report(taken, Disposition::Untried));
            if self.cursor.subscription().state() != State::Active {
                self.cursor.forget_failures();
                self.cursor.set_retry_after(None);
                if self.cursor.health() == Health::Degraded {
                    self.cursor.set_health(Health::Untried);
                }
            }
            return true;
        };
        if known.is_some_and(|known| Arc::ptr_eq(known, &subscription)) {
            return false;
        }
        let moved = known.is_some_and(|known| known.endpoint != subscription.endpoint);
        let starts_afresh = self.cursor.reconcile(&subscription);
        if starts_afresh {
            self.state.window = SendWindow::default();
        }
        self.state.window.health = self.cursor.health();
        if let Some(end) = self.cursor.retry_after() {
            self.state.window.pause(end.since(Timestamp::now()), Instant::now());
        }
        let rate = subscription.settings.rate_limit;
        if self.state.limiter.as_ref().map(|limiter| limiter.0) != rate {
            self.state.limiter = rate
                .and_then(|rate| Some(Box::new((rate, RateLimiter::direct(rate_quota(rate, RATE_BURST)?)))));
        }
        let destination = Destination::new(&self.shared.outbound, subscription);
        if let Some(queue) = destination.queue.as_ref().filter(|_| starts_afresh) {
            queue.probe_soon();
        }
        let limits = self.shared.limits.of(&destination);
        let stopping = self.stopping.clone();
        let since = self.route.as_ref().map(|route| route.since).or(self.state.sending_since.take());
        let since = since.unwrap_or_else(Timestamp::now);
        self.route =
            Some(Arc::new(Route { cursor: self.cursor.clone(), destination, limits, stopping, since }));
        moved
    }

    fn queue(&self) -> Option<BoxFuture<'static, Option<Permit>>> {
        let queue = self.route.as_ref()?.destination.queue.clone()?;
        Some(Box::pin(queueing::permit(queue, self.cursor.clone())))
    }

    fn widest_window(&self, subscription: &Subscription) -> usize {
        if subscription.settings.ordered {
            1
        } else {
            self.shared.outbound.context.settings.max_in_flight_per_subscription
        }
    }

    /// Returns the messages that go out singly. The others join the batch.
    fn accept(&mut self, taken: Result<Vec<Taken>>) -> Vec<Taken> {
        let batching = self.route.as_ref().is_some_and(|route| route.subscription().batching().is_some());
        match taken {
            Ok(taken) if batching => self.batch.extend(taken),
            Ok(taken) => return taken,
            Err(error) => {
                let subscription = self.cursor.subscription().id.abridged();
                tracing::error!(%error, %subscription, "messages could not be read; trying again");
                self.paused_until = Some(Instant::now() + PAUSE_AFTER_FAULT);
            }
        }
        Vec::new()
    }

    fn send(&mut self, mut taken: Vec<Taken>) -> Option<impl Future<Output = Signal> + use<>> {
        let permit = self.permit.take();
        let may_send = |route: &&Arc<Route>| permit.is_some() == route.destination.queue.is_some();
        let Some(route) = self.route.as_ref().filter(may_send) else {
            taken.into_iter().for_each(|taken| self.cursor.report(taken, Disposition::Untried));
            return None;
        };
        taken.sort_by_key(|taken| taken.message.position);
        Some(route.clone().send(taken, self.state.window.health, permit))
    }

    fn observe(&mut self, signal: Signal) {
        if let Some(route) = &self.route {
            let subscription = route.subscription();
            let most = self.widest_window(subscription);
            let window = &mut self.state.window;
            let before = window.health;
            window.observe(signal, most, subscription.settings.retry_delays(), Instant::now());
            if window.health != before {
                self.cursor.set_health(window.health);
            }
            if let Signal::Failure { asked_to_wait: Some(wait), .. } = signal {
                self.cursor.set_retry_after(Some(Timestamp::now() + wait));
            }
        }
    }
}
