//! Creating subscriptions, and repeating that safely. A single create is a batch of one.
//!
//! A batch is written in short transactions, each with a fixed number of statements. Locks are taken in one
//! order, and sorted within each kind: the key, the topic, identities, subscriptions, addresses, progress.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use belfry_entity::{subscription, topic};
use sea_orm::{EntityTrait, QuerySelect};
use tokio::task::coop::consume_budget;

use super::update::{Applied, read_endpoint};
use crate::catalog::Topic;
use crate::model::{
    Caller, Code, Endpoint, Error, Key, Lifecycle, Mode, NewSubscription, Result, Role, Secrets, Settings,
    Start, State, Subscription, SubscriptionId, Timestamp, TopicName,
};
use crate::service::Broker;

/// Bounds how long SQLite's writer is held, and how many advisory locks PostgreSQL must keep.
const PER_TRANSACTION: usize = 250;
/// Each start by time is a search of the log.
const SEARCHES_PER_TRANSACTION: usize = 8;

/// The subscription, and whether it is new.
type Outcome = Result<(Arc<Subscription>, bool)>;
/// By their place in the batch.
type Outcomes = BTreeMap<usize, Outcome>;
/// Where existing subscriptions have yet to start, by their identity.
type KnownStarts = HashMap<Arc<str>, Option<Start>>;

/// A request that has passed the checks which need no transaction.
struct Request<'a> {
    index: usize,
    new: NewSubscription<'a>,
    endpoint: Option<Endpoint>,
    identities: Vec<String>,
}

/// Requests for different subscriptions, which share a transaction.
#[derive(Default)]
struct Group<'a> {
    requests: Vec<Request<'a>>,
    /// Where those that become active are expected to start.
    starts: Vec<Start>,
}

/// What a request makes if its subscription does not exist. It is built and sealed before the transaction.
struct Draft {
    subscription: Subscription,
    row: subscription::Model,
}

impl NewSubscription<'_> {
    fn blank(
        &self,
        id: SubscriptionId,
        topic: &Topic,
        key: &Key,
        endpoint: Option<Endpoint>,
        identity: Option<&str>,
    ) -> Subscription {
        let (mut lifecycle, now) = (Lifecycle::new(self.start), Timestamp::now());
        lifecycle.grant(key.rights.role != Role::Admin && !key.is_preauthenticated());
        Subscription {
            id,
            topic_id: topic.id,
            project: topic.project.clone(),
            topic: topic.name.clone(),
            owner: key.owner.clone(),
            name: self.identity.name().map(Into::into),
            transport: self.transport,
            format: self.format.name.into(),
            endpoint,
            settings: Settings::default(),
            key_filter: key.rights.filter.clone().shared(),
            secrets: Secrets::random(),
            sensitive: topic.settings.sensitive,
            created_at: now,
            updated_at: now,
            identity: identity.map(Into::into),
            carries_jwe: self.format.carries_jwe,
            lifecycle,
        }
    }
}

impl Broker {
    /// Returns the subscription, and whether it is new. Of concurrent equal calls, one creates it.
    pub async fn subscribe(
        &self,
        caller: &Caller,
        topic: &TopicName,
        new: NewSubscription<'_>,
    ) -> Result<(Arc<Subscription>, bool)> {
        let outcome = self.subscribe_all(caller, topic, vec![new]).await?.pop();
        outcome.ok_or_else(|| Code::Internal.because("A request to subscribe was left out."))?
    }

    /// Does [`Self::subscribe`] for each, and gives the outcomes in the same order. A missing topic is treated
    /// as the first valid request says.
    ///
    /// It fails as a whole over the key, the topic or the database. Some may have been created by then.
    pub async fn subscribe_all(
        &self,
        caller: &Caller,
        topic: &TopicName,
        all: Vec<NewSubscription<'_>>,
    ) -> Result<Vec<Result<(Arc<Subscription>, bool)>>> {
        let key = caller.require_on(Role::Subscribe, topic)?;
        let mut outcomes = Outcomes::new();
        let mut requests = self.admit_requests(caller, all, &mut outcomes).await;
        if let Some(first) = requests.first() {
            let topic = self.open_topic(caller, topic, &first.new.missing).await?;
            requests.iter_mut().for_each(|request| request.identify(&topic));
            let (is_batch, known) = (requests.len() > 1, self.known_starts(&topic, &requests).await?);
            while !requests.is_empty() {
                let _turn = if is_batch { self.0.batch_turns.acquire().await.ok() } else { None };
                let group = Self::take_group(&mut requests, &known);
                Box::pin(self.write_group(caller, key, &topic, group, &mut outcomes)).await?;
            }
        }
        Ok(outcomes.into_values().collect())
    }

    /// The checks that may be slow, and so come before any transaction.
    async fn admit_requests<'a>(
        &self,
        caller: &Caller,
        all: Vec<NewSubscription<'a>>,
        outcomes: &mut Outcomes,
    ) -> Vec<Request<'a>> {
        let mut requests = Vec::with_capacity(all.len());
        for (index, mut new) in all.into_iter().enumerate() {
            new.update.renew = true;
            match read_endpoint(caller, new.transport, &new.update).await {
                Ok(endpoint) => requests.push(Request { index, new, endpoint, identities: Vec::new() }),
                Err(error) => _ = outcomes.insert(index, Err(error)),
            }
            consume_budget().await;
        }
        let endpoints: Vec<_> =
            requests.iter().filter_map(|it| Some((it.new.transport, it.endpoint.as_ref()?))).collect();
        let mut verdicts = self.0.gate.admit_all(&endpoints).await.into_iter();
        let unchecked = || Err(Code::Internal.because("An endpoint was not checked."));
        requests.retain(|request| {
            let verdict =
                request.endpoint.as_ref().map_or(Ok(()), |_| verdicts.next().unwrap_or_else(unchecked));
            let checked = verdict.and_then(|()| request.new.check());
            checked.map_err(|error| outcomes.insert(request.index, Err(error))).is_ok()
        });
        requests
    }

    /// Takes at least one. A request for the same subscription as an earlier one stays, to be its repeat.
    fn take_group<'a>(requests: &mut Vec<Request<'a>>, known: &KnownStarts) -> Group<'a> {
        let (mut group, mut seen, mut searches) = (Group::default(), HashSet::new(), 0);
        for request in std::mem::take(requests) {
            let is_full = group.requests.len() == PER_TRANSACTION || searches == SEARCHES_PER_TRANSACTION;
            if is_full || request.identities.iter().any(|identity| seen.contains(identity)) {
                requests.push(request);
                continue;
            }
            seen.extend(request.identities.iter().cloned());
            if let Some(start) = request.expected_start(known).filter(|start| !group.starts.contains(start)) {
                searches += usize::from(matches!(start, Start::Time(_)));
                group.starts.push(start);
            }
            group.requests.push(request);
        }
        group
    }

    /// Only a log on JetStream is asked for starts before the transaction, so only there do they have to be known.
    async fn known_starts(&self, topic: &Topic, requests: &[Request<'_>]) -> Result<KnownStarts> {
        if !topic.feed.is_remote() {
            return Ok(KnownStarts::new());
        }
        let identities = requests.iter().flat_map(|request| request.identities.clone()).collect();
        let known = Box::pin(self.cursors_by_identity(identities)).await?;
        let live = known.iter().map(|cursor| cursor.subscription()).filter(|it| it.state() != State::Expired);
        Ok(live.filter_map(|it| Some((it.identity.clone()?, it.lifecycle.start))).collect())
    }

    fn draft(&self, id: SubscriptionId, topic: &Topic, key: &Key, request: &Request) -> Result<Draft> {
        let Request { new, endpoint, identities, .. } = request;
        let mut subscription =
            new.blank(id, topic, key, endpoint.clone(), identities.first().map(String::as_str));
        self.apply_update(&mut subscription, key, None, &new.update)?;
        Ok(Draft { row: subscription.to_row(&self.0.sealer, None)?, subscription })
    }

    async fn write_group(
        &self,
        caller: &Caller,
        key: &Key,
        topic: &Topic,
        Group { requests, starts }: Group<'_>,
        outcomes: &mut Outcomes,
    ) -> Result<()> {
        let numbered = requests.iter().zip(SubscriptionId::random_neighbours());
        let drafts: Vec<_> = numbered.map(|(request, id)| self.draft(id, topic, key, request)).collect();
        let identities: Vec<_> = requests.iter().flat_map(|request| request.identities.clone()).collect();

        let mut transaction = self.begin_change_starting(topic.id, starts).await?;
        transaction.hold_key(key).await?;
        // Blocks the topic's deletion, which would miss a subscription that is not committed yet.
        let topic_row = topic::Entity::find_by_id(topic.id.0).lock_shared().one(transaction.db()).await?;
        topic_row.ok_or_else(Topic::not_found)?;
        transaction.lock_all(&identities).await?;
        let mut holders = transaction.holders_of(&identities).await?;

        let (mut applied, mut indexes, mut rows) = (Vec::new(), Vec::new(), Vec::new());
        for (request, draft) in requests.iter().zip(drafts) {
            let Request { new, endpoint, .. } = request;
            let decided = request.take_holder(&mut holders).and_then(|holder| match holder {
                Some(existing) if !self.may_share(caller, &existing) => Err(taken_by_another()),
                Some(existing) => {
                    let mut subscription = repeatable(existing, caller, topic, new)?;
                    let moved = self.apply_update(&mut subscription, key, endpoint.clone(), &new.update)?;
                    Ok(Applied { subscription, update: &new.update, is_new: false, moved })
                }
                None if new.quota.is_some_and(|most| self.subscription_count(topic) + rows.len() >= most) => {
                    Err(Code::QuotaExceeded.because("The topic has as many subscriptions as it may."))
                }
                None => {
                    self.require_room_for_subscription(caller, &key.owner, rows.len())?;
                    let Draft { subscription, row } = draft?;
                    rows.push(row);
                    Ok(Applied { subscription, update: &new.update, is_new: true, moved: false })
                }
            });
            match decided {
                Ok(decided) => {
                    applied.push(decided);
                    indexes.push(request.index);
                }
                Err(error) => _ = outcomes.insert(request.index, Err(error)),
            }
        }
        if applied.is_empty() {
            return Ok(());
        }
        transaction.settle_consent(&mut applied).await?;

        let (mut created, mut repeated) = ((Vec::new(), Vec::new()), (Vec::new(), Vec::new()));
        for (index, Applied { subscription, is_new, .. }) in indexes.into_iter().zip(applied) {
            let (indexes, subscriptions) = if is_new { &mut created } else { &mut repeated };
            indexes.push(index);
            subscriptions.push(subscription);
        }
        transaction.save_all(&mut repeated.1).await?;
        transaction.insert_all(&mut created.1, rows).await?;
        transaction.commit().await?;
        for ((indexes, subscriptions), is_new) in [(created, true), (repeated, false)] {
            outcomes
                .extend(indexes.into_iter().zip(subscriptions.into_iter().map(|it| Ok((it.into(), is_new)))));
        }
        Ok(())
    }
}

impl Request<'_> {
    /// A guess, which the transaction does not depend on.
    fn expected_start(&self, known: &KnownStarts) -> Option<Start> {
        let known = self.identities.iter().find_map(|identity| known.get(identity.as_str()));
        known
            .map_or(Some(self.new.start), |start| *start)
            .filter(|_| self.new.update.confirms(self.new.transport))
    }

    fn identify(&mut self, topic: &Topic) {
        let new = &self.new;
        let prints = self.endpoint.as_ref().map_or(vec![None], |endpoint| {
            endpoint.fingerprints(new.transport).into_iter().map(Some).collect()
        });
        let digest = |print| new.identity.digest(new.format.name, &topic.project, Some(topic.id), print);
        self.identities = prints.into_iter().filter_map(digest).collect();
    }

    /// Release 0.1.0 could make a subscription for each form of a phone number, and then it is the one that
    /// has exactly this endpoint.
    fn take_holder(
        &self,
        holders: &mut HashMap<String, Result<Subscription>>,
    ) -> Result<Option<Subscription>> {
        let own = self.identities.iter().filter_map(|identity| holders.remove(identity));
        Ok(own.collect::<Result<Vec<_>>>()?.into_iter().min_by_key(|holder| holder.endpoint != self.endpoint))
    }
}

fn taken_by_another() -> Error {
    Code::AlreadyExists.because("Another owner has a subscription of this name or endpoint.")
}

fn repeatable(
    existing: Subscription,
    caller: &Caller,
    topic: &Topic,
    new: &NewSubscription,
) -> Result<Subscription> {
    let refusal = if !caller.sees(&existing) {
        return Err(taken_by_another());
    } else if new.mode == Mode::CreateOnly {
        "This subscription exists already."
    } else if existing.transport != new.transport || existing.topic_id != topic.id {
        "A subscription of this name exists with another transport or topic. Delete it first."
    } else {
        return Ok(existing);
    };
    Err(Code::AlreadyExists.because(refusal))
}
