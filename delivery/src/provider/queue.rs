//! Waiting for a provider, and the permit that ends the wait.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::atomic::AtomicIsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use belfry_broker::{Broker, MessageId, SubscriptionId, Transport};
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::Instant;

use super::fair_queue::{Key, Lane};
use super::group::{Grant, Group, Step, Waiter};
use super::notice_room::NoticeRoom;
use super::state::{Blame, Judgement, Start};
use super::{ProviderSpec, ProviderStatus};
use crate::request::{Report, Verdict};

type Reply = oneshot::Sender<Option<Grant>>;

pub(crate) struct ProviderQueue {
    inner: Mutex<Inner>,
    /// For each provider: room for as many sends that are not saved yet as it takes at once.
    unsaved: Vec<Arc<Semaphore>>,
    broker: Broker,
    timer: Arc<Timer>,
    /// How many subscriptions wait for room in the queue.
    outside: AtomicIsize,
}

struct Inner {
    group: Group<Reply>,
    /// The earliest time at which the timer will call.
    armed: Option<Instant>,
    notice_room: NoticeRoom,
}

impl ProviderQueue {
    pub(super) fn new(providers: Vec<ProviderSpec>, broker: Broker, timer: Arc<Timer>) -> Arc<Self> {
        let now = Instant::now();
        let room =
            |spec: &ProviderSpec| Semaphore::new(spec.capacity.clamp(1, Semaphore::MAX_PERMITS)).into();
        let unsaved = providers.iter().map(room).collect();
        let inner =
            Inner { group: Group::new(providers, now), armed: None, notice_room: NoticeRoom::new(now) };
        Arc::new(Self { inner: inner.into(), unsaved, broker, timer, outside: AtomicIsize::new(0) })
    }

    pub fn enter(self: &Arc<Self>, lane: Lane, subscription: SubscriptionId) -> Ticket {
        self.enter_at(0, lane, subscription)
    }

    pub fn is_empty(&self) -> bool {
        self.inner.lock().group.queues.iter().all(|queue| queue.is_empty())
    }

    pub fn count_outside(&self, change: isize) {
        self.outside.fetch_add(change, Relaxed);
    }

    fn enter_at(self: &Arc<Self>, first: usize, lane: Lane, subscription: SubscriptionId) -> Ticket {
        let (reply, answer) = oneshot::channel();
        let key = self.change(|group, queued_at| {
            group.queues[first].push(lane, Waiter { subscription, queued_at, reply })
        });
        Ticket { queue: self.clone(), first, key, answer }
    }

    /// `None` if one more notice may wait in this lane. Otherwise, how long to leave it in the database.
    pub fn postpone_notice(&self, lane: &Lane) -> Option<Duration> {
        let mut inner = self.inner.lock();
        let (Inner { group, notice_room, .. }, now) = (&mut *inner, Instant::now());
        let rate = group.providers.iter().map(|provider| provider.pace.measured_rate(now)).sum();
        notice_room.postpone(&group.queues[0], lane, rate, now)
    }

    /// For when someone asks for a retry, perhaps because the provider has been fixed.
    pub fn probe_soon(self: &Arc<Self>) {
        self.change(|group, _| group.providers.iter_mut().for_each(|provider| provider.breaker.probe_soon()));
    }

    pub(super) fn receipt(self: &Arc<Self>, name: &str, barred: bool) {
        self.change(|group, now| {
            if let Some(provider) = group.providers.iter_mut().find(|provider| provider.spec.name == name) {
                provider.receipt(barred, now);
            }
        });
    }

    pub(super) fn statuses(self: &Arc<Self>, transport: Transport) -> Vec<ProviderStatus> {
        self.change(|group, now| {
            let providers = group.providers.iter().enumerate();
            providers
                .map(|(index, provider)| ProviderStatus {
                    transport,
                    name: provider.spec.name.clone(),
                    breaker: provider.breaker.state(),
                    queue_length: group.queue_length(index, self.outside.load(Relaxed).unsigned_abs()),
                    in_flight: provider.pace.in_flight,
                    rate: provider.pace.measured_rate(now),
                    rate_limit: provider.pace.limit(now),
                    error: provider.breaker.error().map(Into::into),
                })
                .collect()
        })
    }

    /// Makes a change, and then starts every send that can start.
    fn change<T>(self: &Arc<Self>, change: impl FnOnce(&mut Group<Reply>, Instant) -> T) -> T {
        let (mut inner, share) = (self.inner.lock(), self.broker.sending_share());
        let (Inner { group, armed, .. }, now) = (&mut *inner, Instant::now());
        group.providers.iter_mut().for_each(|provider| provider.set_share(share));
        let result = change(group, now);
        let wake = loop {
            match group.step(now) {
                Step::Answer(reply, grant) => {
                    if let Err(Some((provider, start))) = reply.send(grant) {
                        group.providers[provider].cancel(start, now);
                    }
                }
                Step::Wait(wake) => break wake,
            }
        };
        if let Some(wake) = wake
            && armed.is_none_or(|armed| armed <= now || wake < armed)
        {
            *armed = Some(wake);
            self.timer.call_at(wake, self);
        }
        result
    }
}

/// A place in a queue, which is given up when it is dropped. It resolves to `None` only for a send that
/// is failing over, if no provider is left.
pub(crate) struct Ticket {
    queue: Arc<ProviderQueue>,
    first: usize,
    key: Key,
    answer: oneshot::Receiver<Option<Grant>>,
}

impl Future for Ticket {
    type Output = Option<Permit>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let grant = ready!(Pin::new(&mut self.answer).poll(context)).ok().flatten();
        Poll::Ready(grant.map(|(provider, start)| Permit {
            queue: self.queue.clone(),
            lane: self.key.0.clone(),
            provider,
            start: Some(start),
        }))
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        if self.answer.is_terminated() {
            return;
        }
        let Self { queue, first, key, answer } = self;
        queue.change(|group, now| {
            if group.queues[*first].remove(key).is_none()
                && let Ok(Some((provider, start))) = answer.try_recv()
            {
                group.providers[provider].cancel(start, now);
            }
        });
    }
}

/// Lets one send start at once. If it is dropped unused, the turn goes to the next.
pub(crate) struct Permit {
    queue: Arc<ProviderQueue>,
    lane: Lane,
    /// The provider's index in its transport's list.
    pub provider: usize,
    start: Option<Start>,
}

impl Permit {
    /// To be held until the result is saved. A provider may be faster than the database, and a crash repeats
    /// every send that is not saved.
    pub async fn room_until_saved(&self) -> Option<OwnedSemaphorePermit> {
        self.queue.unsaved[self.provider].clone().acquire_owned().await.ok()
    }

    /// Counts the send as `cost` towards the provider's rate.
    pub fn charge(&self, cost: u32) {
        if cost > 1 {
            self.queue.change(|group, _| group.providers[self.provider].pace.charge(cost - 1));
        }
    }

    /// Takes in the result, and says whether another provider should be tried.
    pub fn finish(mut self, message: MessageId, report: &Report) -> (Judgement, Option<Failover>) {
        let Some(start) = self.start.take() else {
            unreachable!("only this method and `drop` take the start")
        };
        let (judgement, count) = self.queue.change(|group, now| {
            (
                group.providers[self.provider].finish(start, &self.lane, message, report, now),
                group.providers.len(),
            )
        });
        let fails_over = matches!(report.verdict, Verdict::Retry { .. })
            && report.provider.is_some()
            && !report.is_partial()
            && judgement.blame != Blame::Recipient
            && self.provider + 1 < count;
        let failover = fails_over.then(|| Failover {
            queue: self.queue.clone(),
            lane: self.lane.clone(),
            first: self.provider + 1,
            subscription: start.subscription,
        });
        (judgement, failover)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        if let Some(start) = self.start.take() {
            self.queue.change(|group, now| group.providers[self.provider].cancel(start, now));
        }
    }
}

/// The providers that are left for a send that has failed.
pub(crate) struct Failover {
    queue: Arc<ProviderQueue>,
    lane: Lane,
    first: usize,
    subscription: SubscriptionId,
}

impl Failover {
    pub fn enter(self) -> Ticket {
        self.queue.enter_at(self.first, self.lane, self.subscription)
    }
}

/// Calls on queues at the times that they ask for. A queue asks again only for an earlier time.
#[derive(Default)]
pub(super) struct Timer {
    calls: Mutex<BTreeMap<Instant, Vec<Weak<ProviderQueue>>>>,
    changed: Notify,
}

impl Timer {
    fn call_at(&self, time: Instant, queue: &Arc<ProviderQueue>) {
        self.calls.lock().entry(time).or_default().push(Arc::downgrade(queue));
        self.changed.notify_one();
    }

    pub async fn run(&self) {
        loop {
            let due: Vec<_> = self.calls.lock().extract_if(..=Instant::now(), |_, _| true).collect();
            for queue in due.iter().flat_map(|(_, queues)| queues).filter_map(Weak::upgrade) {
                queue.change(|_, _| ());
            }
            let next = self.calls.lock().keys().next().copied();
            match next {
                // Either way, look again.
                Some(next) => drop(tokio::time::timeout_at(next, self.changed.notified()).await),
                None => self.changed.notified().await,
            }
        }
    }
}
