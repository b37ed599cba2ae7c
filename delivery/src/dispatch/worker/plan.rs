//! Deciding what a worker does next.

use std::sync::Arc;
use std::time::Duration;

use belfry_broker::{Source, Timestamp};
use governor::clock::Clock;
use tokio::time::Instant;

use super::{Taking, Worker};
use crate::dispatch::send::Route;
use crate::dispatch::window::Allowance;

const LONGEST_WAIT: Duration = Duration::from_hours(24);

pub(super) enum Plan {
    /// Until the provider gives a permit.
    Queue,
    Take(Taking),
    SendBatch,
    Sleep(Instant),
    /// Until the cursor is woken or a send ends.
    Wait,
    /// Too many others are at work. It will be woken for its turn.
    GiveWay,
}

impl Worker {
    pub(super) fn plan(&mut self, in_flight: usize, is_queued: bool) -> Plan {
        let Some(route) = self.route.clone() else { return Plan::Wait };
        let (subscription, now) = (route.subscription(), Instant::now());
        let allowance = self.state.window.allowance(in_flight, self.widest_window(subscription), now);
        if allowance == Allowance::Full {
            return Plan::Wait;
        }
        let at = |time: Timestamp| now + time.since(Timestamp::now()).min(LONGEST_WAIT);
        let batch_room = self.batch_room(subscription);
        let has_work = batch_room != Some(0) && self.cursor.may_have_work();
        let batch_due = self.batch_due(subscription, batch_room).map(at);
        if !has_work && batch_due.is_none_or(|due| due > now) {
            let wake = [batch_due, self.cursor.next_due().map(at)].into_iter().flatten().min();
            return wake.map_or(Plan::Wait, Plan::Sleep);
        }
        if let Allowance::NotBefore(until) = allowance {
            return Plan::Sleep(until);
        }
        if let Some(until) = self.paused_until.filter(|until| *until > now) {
            return Plan::Sleep(until);
        }
        if let Some(plan) = self.admit(&route, in_flight, is_queued, now) {
            return plan;
        }
        if let Some(room) = batch_room.filter(|_| has_work) {
            // Filling a batch may take long, so a permit would be wasted on it.
            self.permit = None;
            return Plan::Take(self.take(route, Allowance::Sends(room), false));
        }
        let needs_permit = route.destination.queue.is_some();
        if needs_permit && self.permit.is_none() {
            return Plan::Queue;
        }
        if let Some((_, limiter)) = self.state.limiter.as_deref()
            && let Err(refusal) = limiter.check()
        {
            return Plan::Sleep(now + refusal.wait_time_from(limiter.clock().now()));
        }
        let probing = matches!(allowance, Allowance::Probe { .. });
        if probing {
            self.state.window.probe_sent();
        }
        if batch_room.is_some() {
            return Plan::SendBatch;
        }
        let singly = needs_permit || subscription.settings.ordered || self.state.limiter.is_some();
        Plan::Take(self.take(route, if singly { Allowance::Sends(1) } else { allowance }, true))
    }

    /// None if it may go on to take messages. A worker that has begun a send, or a batch, finishes that.
    fn admit(&mut self, route: &Route, in_flight: usize, is_queued: bool, now: Instant) -> Option<Plan> {
        if is_queued || self.permit.is_some() || !self.batch.is_empty() {
            return None;
        }
        match self.slot.as_mut().map(|slot| slot.is_overdue(now)) {
            Some(false) => None,
            Some(true) | None if in_flight > 0 => Some(Plan::Wait),
            Some(true) => {
                self.slot.take()?.give_way(route.subscription().id);
                Some(Plan::GiveWay)
            }
            None => {
                self.slot = self.shared.admission.enter(route, self.state.window.health);
                self.slot.is_none().then_some(Plan::GiveWay)
            }
        }
    }

    /// First waits for a free permit, so that a worker that must wait holds no messages. With
    /// `unbatched`, each message needs a permit of its own.
    fn take(&mut self, route: Arc<Route>, allowance: Allowance, unbatched: bool) -> Taking {
        let (health, fresh_turn) = (self.state.window.health, self.state.window.take_fresh_turn());
        Box::pin(async move {
            let room = route.limits.available(health).await;
            let room = if unbatched { room } else { usize::MAX };
            match allowance {
                Allowance::Sends(sends) => {
                    if fresh_turn {
                        let fresh = route.cursor.take(sends.min(room), Source::Fresh).await?;
                        if !fresh.is_empty() {
                            return Ok(fresh);
                        }
                    }
                    route.cursor.take(sends.min(room), Source::Any).await
                }
                Allowance::Probe { fresh } => {
                    let mut taken = route.cursor.take(1, Source::Due).await?;
                    match route.cursor.take(fresh.min(room), Source::Fresh).await {
                        Ok(fresh) => taken.extend(fresh),
                        Err(error) if taken.is_empty() => return Err(error),
                        Err(_) => {}
                    }
                    Ok(taken)
                }
                Allowance::NotBefore(_) | Allowance::Full => Ok(Vec::new()),
            }
        })
    }
}
