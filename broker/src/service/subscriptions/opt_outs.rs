//! Opting out of one topic, and blocking every topic.
//!
//! An opt-out is recorded for the address, and cancels every subscription that has it. So deleting and
//! re-creating a subscription puts nobody back on a list. Only the endpoint's own confirmation does.
//!
//! The first transaction stores the opt-out, which every send to a person checks. The subscriptions are
//! cancelled in batches. Locks are taken in one order: subscriptions by id, and then the address.

use std::collections::BTreeSet;

use belfry_entity::opt_out::{Column, Entity, Model};
use sea_orm::sea_query::OnConflict;
use sea_orm::{ColumnTrait, ConnectionTrait, EntityTrait, IntoActiveModel, QueryFilter};

use crate::model::{
    Code, EVERYWHERE, Endpoint, Lifecycle, NoticeKind, OptOut, Recipient, Result, State, Subscription,
    SubscriptionId, Timestamp, TopicId, Transport,
};
use crate::service::transaction::CatalogTransaction;
use crate::service::{BATCH, Broker};
use crate::store::subscriptions_at;

/// An address's opt-out from one topic, or from all.
struct Withdrawal {
    transport: Transport,
    endpoint: Endpoint,
    topic: Option<TopicId>,
    /// The subscription whose endpoint is notified if this cancels it.
    farewell: Option<SubscriptionId>,
}

impl Withdrawal {
    fn block(transport: Transport, endpoint: &Endpoint) -> Self {
        Self { transport, endpoint: endpoint.clone(), topic: None, farewell: None }
    }
}

impl Broker {
    /// STOP: cancels the endpoint's subscriptions in every project, and lets nothing reach it, not
    /// even a confirmation request, until [`Self::unblock`].
    pub async fn block(&self, transport: Transport, endpoint: &Endpoint) -> Result<()> {
        self.detached(self.clone().withdraw(Withdrawal::block(transport, endpoint), EVERYWHERE.into())).await
    }

    /// START: the endpoint may be asked again. Its cancelled subscriptions stay cancelled.
    pub async fn unblock(&self, transport: Transport, endpoint: &Endpoint) -> Result<()> {
        let (db, fingerprints) = (&self.0.store.read, endpoint.fingerprints(transport));
        let block = Entity::find().filter(Column::Endpoint.is_in(&fingerprints));
        if block.filter(Column::Scope.eq(EVERYWHERE)).one(db).await?.is_some() {
            // A STOP that was cut short has left rows, and topics, which only the block holds back.
            let rows = subscriptions_at(db, transport, endpoint, None).await?;
            let (ids, block) =
                (Vec::from_iter(rows.into_iter().map(|(id, _)| id)), Withdrawal::block(transport, endpoint));
            for batch in ids.chunks(BATCH) {
                self.withdraw_batch(&block, batch, None).await?;
            }
        }
        let transaction = self.begin_change().await?;
        transaction.delete_opt_out(fingerprints, EVERYWHERE).await?;
        transaction.commit().await
    }

    /// Opts the address out of the topic, which need not exist. If that cancels the subscription named by
    /// `farewell`, its endpoint is notified.
    pub(crate) async fn opt_out(
        &self,
        recipient: &Recipient,
        farewell: Option<SubscriptionId>,
    ) -> Result<()> {
        let topic = self.look_up(|catalog| catalog.topic(&recipient.project, &recipient.topic)).await?;
        // No topic has the id 0.
        let topic = Some(topic.map_or(TopicId(0), |topic| topic.id));
        let (transport, endpoint) = (recipient.transport, recipient.endpoint());
        let withdrawal = Withdrawal { transport, endpoint, topic, farewell };
        self.detached(self.clone().withdraw(withdrawal, recipient.scope())).await
    }

    async fn withdraw(self, withdrawal: Withdrawal, scope: String) -> Result<()> {
        let Withdrawal { transport, ref endpoint, topic, .. } = withdrawal;
        let (mut seen, mut scope) = (BTreeSet::new(), Some(scope));
        // A subscription that is created meanwhile may commit before the opt-out, and needs a second round.
        // One that is created later sees the opt-out.
        for _ in 0..2 {
            let rows = subscriptions_at(&self.0.store.read, transport, endpoint, topic).await?;
            let mut ids: Vec<_> = rows.into_iter().map(|(id, _)| id).filter(|id| seen.insert(*id)).collect();
            // The first transaction must have it, or the opt-out would cancel it without the farewell.
            ids.sort_by_key(|id| Some(*id) != withdrawal.farewell);
            for batch in ids.chunks(BATCH) {
                self.withdraw_batch(&withdrawal, batch, scope.take()).await?;
            }
            if scope.is_some() {
                self.withdraw_batch(&withdrawal, &[], scope.take()).await?;
            }
        }
        Ok(())
    }

    /// Cancels these subscriptions, and opts the address out of their topics and out of `scope`.
    async fn withdraw_batch(
        &self,
        withdrawal: &Withdrawal,
        ids: &[SubscriptionId],
        scope: Option<String>,
    ) -> Result<()> {
        let Withdrawal { transport, ref endpoint, topic, farewell } = *withdrawal;
        let why = if topic.is_some() { OptOut::Topic } else { OptOut::Everywhere };
        let mut transaction = self.begin_change().await?;
        let mut all = transaction.find_all(ids).await?;
        all.retain(|it| it.endpoint.as_ref().is_some_and(|own| own.is_same(transport, endpoint)));
        let scopes = all.iter().map(Subscription::scope).chain(scope).collect();
        let cancelled = transaction.cancel_all(all, why).await?;
        if let Some(id) = farewell.filter(|id| cancelled.iter().any(|it| it.id == *id)) {
            transaction.queue_notice(id, NoticeKind::Farewell).await?;
        }
        transaction.lock(&endpoint.fingerprint(transport)).await?;
        transaction.record_opt_outs(&endpoint.fingerprints(transport), &scopes).await?;
        transaction.commit().await
    }
}

pub(super) async fn read_opt_out(db: &impl ConnectionTrait, recipient: &Recipient) -> Result<Option<OptOut>> {
    Ok(read_opt_outs(db, std::slice::from_ref(recipient)).await?.pop().flatten())
}

/// The opt-out of each, in the same order.
async fn read_opt_outs(db: &impl ConnectionTrait, recipients: &[Recipient]) -> Result<Vec<Option<OptOut>>> {
    if recipients.is_empty() {
        return Ok(Vec::new());
    }
    let fingerprints: Vec<_> = recipients.iter().map(Recipient::fingerprints).collect();
    let scopes: BTreeSet<_> = recipients.iter().map(Recipient::scope).chain([EVERYWHERE.into()]).collect();
    let select = Entity::find()
        .filter(Column::Endpoint.is_in(fingerprints.concat()))
        .filter(Column::Scope.is_in(scopes));
    let rows = select.all(db).await?;
    let opt_out = |(recipient, own): (&Recipient, Vec<String>)| {
        let own = rows.iter().filter(|row| own.contains(&row.endpoint));
        OptOut::among(&own.map(|row| row.scope.clone()).collect::<Vec<_>>(), &recipient.scope())
    };
    Ok(recipients.iter().zip(fingerprints).map(opt_out).collect())
}

impl CatalogTransaction<'_> {
    /// Locks the addresses, so the answers hold until the transaction ends.
    pub(super) async fn opt_outs_of(&self, recipients: &[Recipient]) -> Result<Vec<Option<OptOut>>> {
        let addresses: Vec<_> = recipients.iter().map(Recipient::fingerprint).collect();
        self.lock_all(&addresses).await?;
        read_opt_outs(self.db(), recipients).await
    }

    pub(super) async fn refuse_blocked(&self, subscription: &Subscription) -> Result<()> {
        match self.opt_outs_of(subscription.recipient().as_slice()).await?.pop().flatten() {
            Some(OptOut::Everywhere) => Err(Code::WrongState
                .because("The recipient has blocked all messages, and must send START first.")),
            _ => Ok(()),
        }
    }

    /// Confirms the subscription, for the caller to save. The address's other subscriptions stay cancelled.
    pub(super) async fn accept_consent(&mut self, subscription: &mut Subscription) -> Result<()> {
        subscription.lifecycle.confirm();
        if let Some(endpoint) = &subscription.endpoint {
            self.delete_opt_out(endpoint.fingerprints(subscription.transport), &subscription.scope()).await?;
        }
        self.drop_notices(subscription.id).await
    }

    /// Cancels one subscription for someone who may not own its address. So it records an opt-out only if the
    /// address has no confirmed subscription to the topic. Returns whether anything changed.
    pub(super) async fn decline(&mut self, subscription: &mut Subscription) -> Result<bool> {
        if subscription.state() == State::Cancelled {
            return Ok(false);
        }
        let cancelled = self.cancel_all(vec![subscription.clone()], OptOut::Topic).await?.pop();
        let news = cancelled.map(|cancelled| *subscription = cancelled).is_some();
        if let Some(recipient) = subscription.recipient() {
            self.lock(&recipient.fingerprint()).await?;
            let topic = Some(subscription.topic_id);
            let rows = subscriptions_at(self.db(), recipient.transport, &recipient.endpoint(), topic).await?;
            let unconfirmed =
                |life: &str| serde_json::from_str::<Lifecycle>(life).is_ok_and(|it| !it.is_confirmed());
            if rows.iter().all(|(_, life)| unconfirmed(life)) {
                self.record_opt_outs(&recipient.fingerprints(), &[recipient.scope()].into()).await?;
            }
        }
        Ok(news)
    }

    /// Saves and returns those that were not cancelled already.
    async fn cancel_all(&mut self, mut all: Vec<Subscription>, why: OptOut) -> Result<Vec<Subscription>> {
        let mut silenced = Vec::new();
        all.retain_mut(|subscription| {
            let news = subscription.lifecycle.cancel(why.reason(), Timestamp::now());
            // A subscription that was already cancelled may have a confirmation request or an unsubscribe
            // notice queued. Only a block drops those.
            silenced.extend((news || why == OptOut::Everywhere).then_some(subscription.id));
            news
        });
        self.drop_notices_of(&silenced).await?;
        self.save_all(&mut all).await?;
        Ok(all)
    }

    /// Stores them under each fingerprint, since a node of release 0.1.0 looks for only one.
    async fn record_opt_outs(&self, fingerprints: &[String], scopes: &BTreeSet<String>) -> Result<()> {
        let (created_at, mut rows) = (Timestamp::now().micros(), Vec::new());
        for scope in scopes {
            let row = |endpoint| Model { endpoint, scope: scope.clone(), created_at }.into_active_model();
            rows.extend(fingerprints.iter().cloned().map(row));
        }
        if !rows.is_empty() {
            let keep = OnConflict::columns([Column::Endpoint, Column::Scope]).do_nothing().to_owned();
            Entity::insert_many(rows).on_conflict(keep).exec_without_returning(self.db()).await?;
        }
        Ok(())
    }

    async fn delete_opt_out(&self, fingerprints: Vec<String>, scope: &str) -> Result<()> {
        let rows = Entity::delete_many().filter(Column::Endpoint.is_in(fingerprints));
        rows.filter(Column::Scope.eq(scope)).exec(self.db()).await?;
        Ok(())
    }
}
