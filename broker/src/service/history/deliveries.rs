//! The delivery status of one message at each subscription, put together from progress and history.

use std::sync::Arc;
use std::time::Duration;

use super::receipts::{attempts_at, is_undelivered};
use crate::cursor::PositionState;
use crate::model::{
    Caller, DeadLetter, Delivery, DeliveryState, DeliveryStatus, LoggedDelivery, MINUTE, Message, MessageId,
    Outcome, Result, Role, Settlement, State, Subscription, Timestamp, TopicName, Transport,
};
use crate::service::Broker;
use crate::service::topics::message_not_found;
use crate::store::{dead_letter_of, deliveries_at, read_held_message, settlements_of};

/// What is stored about one message at one subscription.
#[derive(Default)]
struct History {
    settlements: Vec<Settlement>,
    /// With whether it waits to be replayed.
    dead: Option<(DeadLetter, bool)>,
    /// Its status and its duration.
    last_attempt: Option<(Option<i32>, Duration)>,
}

/// What is known of one message at one subscription.
struct Evidence<'a> {
    subscription: &'a Subscription,
    position: u64,
    published_at: Timestamp,
    /// None once it has been trimmed.
    message: Option<&'a Message>,
    past_retention: bool,
    position_state: PositionState,
    settlement: Option<&'a Settlement>,
    replaying: bool,
    /// History from before this may be gone.
    purged_before: Timestamp,
    now: Timestamp,
}

impl Evidence<'_> {
    /// None if what has been purged could change the answer.
    fn known_state(&self) -> Option<DeliveryState> {
        let state = self.state();
        if self.published_at >= self.purged_before {
            return Some(state);
        }
        let is_known = match (state, self.settlement) {
            // A cumulative ack also covers messages that had expired or were given up on before it.
            (DeliveryState::Delivered, Some(settlement)) if settlement.outcome == Outcome::Acknowledged => {
                false
            }
            // The carrier's receipt may be a little older than the settlement.
            (DeliveryState::Delivered, Some(settlement)) if self.subscription.transport == Transport::Sms => {
                settlement.opened_at - MINUTE >= self.purged_before
            }
            // That it has no settlement proves nothing.
            (DeliveryState::Filtered, _) => self.is_filtered(),
            _ => true,
        };
        is_known.then_some(state)
    }

    fn is_filtered(&self) -> bool {
        self.message.is_some_and(|message| !self.subscription.selector().matches(&message.content))
    }

    /// The state, if the history is whole.
    fn state(&self) -> DeliveryState {
        use DeliveryState::*;
        let filtered = self.is_filtered();
        let before_start = self.subscription.start_position().is_none_or(|start| self.position < start);
        let (tried, replayed) =
            match (self.position_state, self.settlement.map(|settlement| settlement.outcome)) {
                (PositionState::Open { tried, replayed }, _) => (tried, replayed),
                (PositionState::Ahead, _) if filtered => return Filtered,
                (PositionState::Ahead, _) => (false, false),
                (PositionState::Behind, _) if self.replaying => (false, true),
                (PositionState::Behind, Some(Outcome::Delivered)) => return Delivered,
                (PositionState::Behind, Some(Outcome::Dead)) => return Dead,
                (PositionState::Behind, Some(Outcome::Expired)) => return Expired,
                (PositionState::Behind, None) if before_start => return Skipped,
                // The other outcomes are recorded for whole ranges, matching or not.
                (PositionState::Behind, _) if filtered => return Filtered,
                (PositionState::Behind, Some(Outcome::Acknowledged)) => return Delivered,
                (PositionState::Behind, Some(Outcome::Skipped)) => return Skipped,
                (PositionState::Behind, Some(Outcome::Lost)) => return Lost,
                (PositionState::Behind, None) => return Filtered,
            };
        if !self.subscription.has_position() {
            Skipped
        } else if self.subscription.state() == State::Expired
            || self.message.is_some_and(|m| m.is_expired(self.now))
        {
            Expired
        } else if self.past_retention && !replayed {
            Lost
        } else if tried {
            Retrying
        } else {
            Waiting
        }
    }
}

impl Broker {
    /// As [`Self::delivery_statuses`], but it leaves out each subscription at which the state is unknown.
    pub async fn deliveries(
        &self,
        caller: &Caller,
        topic: &TopicName,
        id: MessageId,
        subscriptions: &[Arc<Subscription>],
    ) -> Result<Vec<Delivery>> {
        let statuses = self.delivery_statuses(caller, topic, id, subscriptions).await?;
        Ok(statuses.into_iter().filter_map(DeliveryStatus::if_known).collect())
    }

    /// What became of a message at each of `subscriptions`, which a list of this topic's gave. It also works
    /// for a message that retention has removed. Requires an admin key.
    pub async fn delivery_statuses(
        &self,
        caller: &Caller,
        topic: &TopicName,
        id: MessageId,
        subscriptions: &[Arc<Subscription>],
    ) -> Result<Vec<DeliveryStatus>> {
        let filter = &caller.require(Role::Admin)?.rights.filter;
        let feed = self.topic(caller, topic).await?.feed.clone();
        self.see_latest(&feed).await?;
        let position = id.position_in(feed.topic).filter(|position| *position < feed.head());
        let position = position.ok_or_else(message_not_found)?;
        let kept = feed.get(position).await?;
        let trimmed = kept.is_none();
        let message = if trimmed { read_held_message(&self.0.store, &feed, position).await? } else { kept };
        if message.as_ref().is_some_and(|message| message.id != id || !filter.matches(&message.content)) {
            return Err(message_not_found());
        }
        let (published_at, now) = (id.published_at(), Timestamp::now());
        let ids: Vec<_> = subscriptions.iter().map(|subscription| subscription.id).collect();
        let mut position_states = Vec::with_capacity(ids.len());
        for (subscription, cursor) in subscriptions.iter().zip(self.0.loader.cursors(&ids).await?) {
            if let Some(cursor) = cursor {
                position_states.push((subscription, cursor.position_state(position).await?));
            }
        }
        let mut logged = deliveries_at(&self.0.store, feed.topic, position, &ids).await?;
        let mut histories = Vec::with_capacity(subscriptions.len());
        for (subscription, position_state) in position_states {
            let history =
                match logged.remove(&subscription.id).filter(|_| position_state == PositionState::Behind) {
                    Some(delivery) => self.logged_history(subscription, delivery).await?,
                    None => self.stored_history(subscription, id, position, position_state).await?,
                };
            histories.push((subscription, position_state, history));
        }
        let purged_before = self.history_purged_before().await?;
        let mut deliveries = Vec::with_capacity(histories.len());
        for (subscription, position_state, History { settlements, dead, last_attempt }) in histories {
            let settlement =
                settlements.iter().min_by_key(|settlement| precedence(settlement.outcome, dead.is_some()));
            let state = Evidence {
                subscription,
                position,
                published_at,
                message: message.as_deref(),
                past_retention: trimmed || published_at < feed.cutoff_for(subscription, now),
                position_state,
                settlement,
                replaying: dead.as_ref().is_some_and(|(_, replaying)| *replaying),
                purged_before,
                now,
            }
            .known_state();
            let dead_letter = dead.map(|(letter, _)| letter).filter(|_| state == Some(DeliveryState::Dead));
            let time = settlement.map(|settlement| settlement.closed_at);
            let (subscription, (status, duration)) = (subscription.clone(), last_attempt.unzip());
            deliveries.push(DeliveryStatus {
                subscription,
                state,
                time,
                dead_letter,
                status: status.flatten(),
                duration,
            });
        }
        Ok(deliveries)
    }

    /// A delivery takes precedence over every other outcome, so only a replay can add to it.
    async fn logged_history(&self, subscription: &Subscription, delivery: LoggedDelivery) -> Result<History> {
        Ok(History {
            settlements: LoggedDelivery::settlements(&[delivery]),
            dead: dead_letter_of(&self.0.store, subscription.id, delivery.position).await?,
            last_attempt: Some((delivery.status, delivery.duration)),
        })
    }

    async fn stored_history(
        &self,
        subscription: &Subscription,
        message: MessageId,
        position: u64,
        position_state: PositionState,
    ) -> Result<History> {
        let (store, id, mut history) = (&self.0.store, subscription.id, History::default());
        let mut attempts = Vec::new();
        if subscription.transport.is_push() && position_state != PositionState::Ahead {
            attempts = attempts_at(&store.read, id, message).await?;
            let last = attempts.iter().filter(|attempt| attempt.is_send()).max_by_key(|attempt| attempt.time);
            history.last_attempt = last.map(|attempt| (attempt.status, attempt.duration));
        }
        if position_state == PositionState::Behind {
            history.settlements = settlements_of(store, id, position, message.published_at()).await?;
            history.dead = dead_letter_of(store, id, position).await?;
            if subscription.transport == Transport::Sms && is_undelivered(&attempts) {
                // The provider accepted it, but that was not the end.
                let accepted = history.settlements.iter_mut().filter(|it| it.outcome == Outcome::Delivered);
                accepted.for_each(|settlement| settlement.outcome = Outcome::Dead);
            }
        }
        Ok(history)
    }
}

/// A position may be settled more than once, after a replay or a seek. Delivery takes precedence; then come
/// the outcomes that are recorded for that message alone.
fn precedence(outcome: Outcome, has_dead_letter: bool) -> u8 {
    match outcome {
        Outcome::Delivered => 0,
        Outcome::Dead if has_dead_letter => 1,
        Outcome::Expired => 2,
        Outcome::Lost => 3,
        Outcome::Acknowledged => 4,
        Outcome::Skipped => 5,
        Outcome::Dead => 6,
    }
}
