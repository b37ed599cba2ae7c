//! Providers that stand in for each other, and the sends that wait for them.

use belfry_broker::SubscriptionId;
use tokio::time::Instant;

use super::ProviderSpec;
use super::fair_queue::FairQueue;
use super::state::{ProviderState, Start};

pub(super) struct Waiter<T> {
    pub subscription: SubscriptionId,
    pub queued_at: Instant,
    pub reply: T,
}

/// A provider's index, and the send that it has let through.
pub(super) type Grant = (usize, Start);

pub(super) enum Step<T> {
    /// `None` goes to a send that is failing over, when every provider that is left has stopped.
    Answer(T, Option<Grant>),
    /// Nothing can start before this time, or before a send ends or arrives.
    Wait(Option<Instant>),
}

pub(super) struct Group<T> {
    pub providers: Vec<ProviderState>,
    /// The sends in `queues[n]` have failed at the providers before `n`.
    pub queues: Vec<FairQueue<Waiter<T>>>,
}

impl<T> Group<T> {
    pub fn new(specs: Vec<ProviderSpec>, now: Instant) -> Self {
        let count = specs.len();
        let providers = specs.into_iter().zip(1..).map(|(spec, n)| ProviderState::new(spec, n < count, now));
        Self { providers: providers.collect(), queues: (0..count).map(|_| FairQueue::default()).collect() }
    }

    /// The provider that the sends of a queue wait for: the first that has not stopped.
    fn target(&self, queue: usize) -> Option<usize> {
        (queue..self.providers.len()).find(|index| self.providers[*index].breaker.is_closed())
    }

    /// `outside` more wait to enter the first queue.
    pub fn queue_length(&self, provider: usize, outside: usize) -> usize {
        let waits = |queue: &usize| self.target(*queue).unwrap_or(*queue) == provider;
        let length = |queue: usize| self.queues[queue].len() + if queue == 0 { outside } else { 0 };
        (0..self.queues.len()).filter(waits).map(length).sum()
    }

    /// Sends that are failing over go first, because they already hold their message.
    pub fn step(&mut self, now: Instant) -> Step<T> {
        let mut wake = None;
        for queue in (0..self.queues.len()).rev() {
            if self.queues[queue].is_empty() {
                continue;
            }
            let target = self.target(queue);
            for index in queue..target.map_or(self.providers.len(), |target| target + 1) {
                if let Some(waiter) = self.pop_for(queue, index, now, &mut wake) {
                    let start = self.providers[index].start(waiter.subscription, waiter.queued_at, now);
                    return Step::Answer(waiter.reply, Some((index, start)));
                }
            }
            if queue > 0
                && target.is_none()
                && let Some(waiter) = self.queues[queue].pop()
            {
                return Step::Answer(waiter.reply, None);
            }
        }
        Step::Wait(wake)
    }

    /// The send that a provider can start now. Otherwise brings `wake` forward to when it may.
    fn pop_for(
        &mut self,
        queue: usize,
        provider: usize,
        now: Instant,
        wake: &mut Option<Instant>,
    ) -> Option<Waiter<T>> {
        let (queue, provider) = (&mut self.queues[queue], &self.providers[provider]);
        let paced = provider.pace.next_start()?;
        let mut has_come = |time: Instant| {
            let time = time.max(paced);
            if time > now {
                *wake = Some(wake.map_or(time, |wake| wake.min(time)));
            }
            time <= now
        };
        if provider.breaker.is_closed() {
            return has_come(now).then(|| queue.pop())?;
        }
        // The newest is furthest from the recipients who have just failed, in case they are the cause.
        let times = provider.breaker.probe_times()?;
        let is_fresh = |waiter: &Waiter<T>| provider.refusals.is_fresh(waiter.subscription);
        let fresh = has_come(times.fresh).then(|| queue.pop_newest(is_fresh)).flatten();
        fresh.or_else(|| has_come(times.any).then(|| queue.pop())?).or_else(|| {
            let (refused, time) = provider.breaker.other_lane_probe()?;
            has_come(time).then(|| queue.pop_outside(refused))?
        })
    }
}
