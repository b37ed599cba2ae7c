//! The durable queue of notices: adding, claiming and finishing them.
//!
//! A subscription has at most one waiting notice of each kind, so repeated requests merge into one.
//!
//! A confirmation request is counted against its endpoint when it is claimed, so that no crash or race
//! gets past the limits. If it then reaches nobody, the count is given back.

use std::time::Duration;

use belfry_entity::attempt;
use belfry_entity::notice::{Column, Entity, Model};
use sea_orm::sea_query::{Expr, LockBehavior, LockType, OnConflict};
use sea_orm::{ColumnTrait, Condition, EntityTrait, IntoActiveModel, QueryFilter, QueryOrder, QuerySelect};

use super::Broker;
use super::transaction::CatalogTransaction;
use crate::catalog::Change;
use crate::model::{
    Attempt, Code, MAX_CLOCK_SKEW, MINUTE, MessageId, Notice, NoticeKind, RateCounter, Result, Subscription,
    SubscriptionId, Timestamp, micros,
};
use crate::store::{Transaction, insert_attempts_of};

/// How long past its time limit a claimed notice is left alone, before it counts as dropped.
const CLAIM_MARGIN: Duration = Duration::from_secs(10);
const REQUESTS_SPACE: &str = "confirmation requests";

/// The key of a counter, its limit and its window.
type RequestLimit = (String, u64, Duration);

/// How many confirmation requests one endpoint may get in a window, over all topics and projects.
fn request_limits(subscription: &Subscription) -> impl Iterator<Item = RequestLimit> + use<> {
    let windows = subscription.transport.spec().request_limits;
    let endpoint = subscription.fingerprint().unwrap_or_default();
    windows.iter().map(move |&(limit, window)| (format!("{endpoint} {}", window.as_secs()), limit, window))
}

impl CatalogTransaction<'_> {
    pub async fn queue_notice(&mut self, subscription: SubscriptionId, kind: NoticeKind) -> Result<()> {
        self.queue_notices(&[subscription], kind).await
    }

    /// For a few hundred different subscriptions at most.
    pub async fn queue_notices(&mut self, subscriptions: &[SubscriptionId], kind: NoticeKind) -> Result<()> {
        if subscriptions.is_empty() {
            return Ok(());
        }
        let now = Timestamp::now().micros();
        let row = |subscription: &SubscriptionId| Model {
            subscription_id: subscription.hex(),
            kind: kind.to_string(),
            message_id: MessageId::random().hex(),
            attempts: 0,
            due_at: now,
            created_at: now,
        };
        let rows: Vec<_> = subscriptions.iter().map(|id| row(id).into_active_model()).collect();
        let replace = OnConflict::columns([Column::SubscriptionId, Column::Kind])
            .update_columns([Column::MessageId, Column::Attempts, Column::DueAt, Column::CreatedAt])
            .to_owned();
        Entity::insert_many(rows).on_conflict(replace).exec_without_returning(self.db()).await?;
        self.changed(Change::Notices);
        Ok(())
    }

    pub async fn drop_notices(&self, subscription: SubscriptionId) -> Result<()> {
        self.drop_notices_of(&[subscription]).await
    }

    pub async fn drop_notices_of(&self, subscriptions: &[SubscriptionId]) -> Result<()> {
        if !subscriptions.is_empty() {
            let ids: Vec<_> = subscriptions.iter().map(|id| id.hex()).collect();
            Entity::delete_many().filter(Column::SubscriptionId.is_in(ids)).exec(self.db()).await?;
        }
        Ok(())
    }
}

impl Broker {
    pub(crate) async fn check_request_limit(&self, subscription: &Subscription) -> Result<()> {
        for (key, limit, window) in request_limits(subscription) {
            if let Some(counter) = self.record::<RateCounter>(REQUESTS_SPACE, &key).await?
                && counter.spent >= limit
                && counter.has_begun(window)
            {
                return Err(Code::RateLimited
                    .because("This endpoint has been asked to confirm too often. Try again later.")
                    .retry_after(counter.until.since(Timestamp::now())));
            }
        }
        Ok(())
    }

    /// Counts one confirmation request, or returns when the endpoint may be asked again.
    async fn count_request(
        &self,
        transaction: &Transaction,
        subscription: &Subscription,
    ) -> Result<Option<Timestamp>> {
        for (counted, (key, limit, window)) in request_limits(subscription).enumerate() {
            let spend = RateCounter::spend(1, limit, window);
            if let Some(until) = self.update_record_in(transaction, REQUESTS_SPACE, &key, spend).await? {
                self.refund_request(transaction, request_limits(subscription).take(counted)).await?;
                return Ok(Some(until));
            }
        }
        Ok(None)
    }

    async fn refund_request(
        &self,
        transaction: &Transaction,
        limits: impl Iterator<Item = RequestLimit>,
    ) -> Result<()> {
        for (key, ..) in limits {
            self.update_record_in(transaction, REQUESTS_SPACE, &key, RateCounter::refund(1)).await?;
        }
        Ok(())
    }

    /// Returns when a notice may be due. While none is queued it makes no query.
    pub async fn notice_due(&self) -> Result<()> {
        loop {
            let next = Entity::find().order_by_asc(Column::DueAt).one(&self.0.store.read).await?;
            let Some(next) = next else {
                self.0.notices.notified().await;
                continue;
            };
            let wait = Timestamp::from_micros(next.due_at).since(Timestamp::now());
            if wait.is_zero() {
                return Ok(());
            }
            // Either way, look again.
            tokio::time::timeout(wait, self.0.notices.notified()).await.ok();
        }
    }

    /// Brings every notice forward, after the clock has gone back by `step`.
    pub(crate) async fn rewind_notices(&self, step: Duration) -> Result<()> {
        let transaction = self.0.store.begin().await?;
        let earlier = sea_orm::ExprTrait::sub(Expr::col(Column::DueAt), micros(step));
        Entity::update_many().col_expr(Column::DueAt, earlier).exec(&*transaction).await?;
        transaction.commit().await?;
        self.0.notices.notify_one();
        Ok(())
    }

    /// If a notice was created or tried in the future, the clock has gone back while no server ran.
    pub(crate) async fn rewind_notices_at_start(&self) -> Result<()> {
        let db = &self.0.store.read;
        let Some(made) = Entity::find().order_by_desc(Column::CreatedAt).one(db).await? else {
            return Ok(());
        };
        let tried = attempt::Entity::find().order_by_desc(attempt::Column::CreatedAt).one(db).await?;
        let latest = made.created_at.max(tried.map_or(0, |row| row.created_at));
        match Timestamp::from_micros(latest).since(Timestamp::now()) {
            step if step > MAX_CLOCK_SKEW => self.rewind_notices(step).await,
            _ => Ok(()),
        }
    }

    /// Claims up to `most` notices that are due and still make sense.
    pub async fn claim_notices(&self, most: usize) -> Result<Vec<Notice>> {
        self.claim_notices_unless(most, |_| None).await
    }

    /// As [`Self::claim_notices`]. A notice for which `no_room` gives a time is left for that long.
    pub async fn claim_notices_unless(
        &self,
        most: usize,
        no_room: impl Fn(&Subscription) -> Option<Duration>,
    ) -> Result<Vec<Notice>> {
        let now = Timestamp::now();
        let transaction = self.0.store.begin().await?;
        let due = Entity::find()
            .filter(Column::DueAt.lte(now.micros()))
            .order_by_asc(Column::DueAt)
            .limit(most as u64);
        let rows =
            due.lock_with_behavior(LockType::Update, LockBehavior::SkipLocked).all(&*transaction).await?;
        // A notice is committed before the catalogue has the subscription that it is about.
        let ids = rows.iter().map(|row| SubscriptionId::from_stored(&row.subscription_id));
        let ids = ids.collect::<Result<Vec<_>>>()?;
        self.0.loader.apply_changes(ids.iter().copied().map(Change::Subscription).collect()).await?;
        let mut claimed = Vec::new();
        for (row, id) in rows.into_iter().zip(ids) {
            let message = MessageId::from_stored(&row.message_id)?;
            let this = same_notice(id, message);
            let kind = row.kind.parse::<NoticeKind>().ok();
            let Some(kind) = kind.filter(|_| self.0.catalog.accounts_for(id)) else {
                // It waits for a repair, or for a newer node.
                reschedule(&transaction, this, Some((now + MINUTE, row.attempts as u32))).await?;
                continue;
            };
            let subscription = self.find_subscription(id).await?;
            let Some(subscription) = subscription.filter(|subscription| kind.suits(subscription)) else {
                reschedule(&transaction, this, None).await?;
                continue;
            };
            if let Some(wait) = no_room(&subscription) {
                reschedule(&transaction, this, Some((now + wait, row.attempts as u32))).await?;
                continue;
            }
            if kind.is_limited()
                && let Some(until) = self.count_request(&transaction, &subscription).await?
            {
                reschedule(&transaction, this, Some((until, row.attempts as u32))).await?;
                continue;
            }
            let attempt = row.attempts as u32 + 1;
            reschedule(&transaction, this, Some((claim_end(&subscription), attempt))).await?;
            let created_at = Timestamp::from_micros(row.created_at);
            claimed.push(Notice { id: message, kind, subscription, attempt, created_at });
        }
        transaction.commit().await?;
        Ok(claimed)
    }

    /// Makes the claim last as long again: the subscription's time limit, and ten seconds.
    pub async fn extend_claim(&self, notice: &Notice) -> Result<()> {
        let (transaction, this) =
            (self.0.store.begin().await?, same_notice(notice.subscription.id, notice.id));
        reschedule(&transaction, this, Some((claim_end(&notice.subscription), notice.attempt))).await?;
        transaction.commit().await?;
        Ok(())
    }

    /// Whether a claimed notice has been neither replaced nor dropped, by any node.
    pub async fn still_claims(&self, notice: &Notice) -> Result<bool> {
        let this = same_notice(notice.subscription.id, notice.id);
        Ok(Entity::find().filter(this).one(&self.0.store.read).await?.is_some())
    }

    /// Whether a claimed notice may still go to its endpoint at this moment.
    pub fn still_wants(&self, notice: &Notice) -> bool {
        self.current_subscription(&notice.subscription).is_some_and(|now| {
            notice.kind.suits(&now) && now.lifecycle.link_epoch == notice.subscription.lifecycle.link_epoch
        })
    }

    /// Records what was tried, and either ends the notice or sets when to send it again.
    pub async fn finish_notice(
        &self,
        notice: &Notice,
        attempts: &[Attempt],
        again: Option<Duration>,
    ) -> Result<()> {
        self.end_claim(notice, attempts, again, Used::AttemptAndAllowance).await
    }

    /// As [`Self::finish_notice`], for a notice that is known to have reached nobody. It does not count
    /// against its endpoint's limits. If nothing was tried, it does not use up an attempt either.
    pub async fn return_notice(
        &self,
        notice: &Notice,
        attempts: &[Attempt],
        again: Option<Duration>,
    ) -> Result<()> {
        let used = if attempts.is_empty() { Used::Nothing } else { Used::Attempt };
        self.end_claim(notice, attempts, again, used).await
    }

    /// As [`Self::return_notice`], for a notice that failed by its provider's fault. It uses up nothing.
    pub async fn postpone_notice(&self, notice: &Notice, attempts: &[Attempt], wait: Duration) -> Result<()> {
        self.end_claim(notice, attempts, Some(wait), Used::Nothing).await
    }

    async fn end_claim(
        &self,
        notice: &Notice,
        attempts: &[Attempt],
        again: Option<Duration>,
        used: Used,
    ) -> Result<()> {
        let transaction = self.0.store.begin().await?;
        insert_attempts_of(&transaction, &notice.subscription, attempts).await?;
        let tried = notice.attempt.saturating_sub(u32::from(used == Used::Nothing));
        let again = again.map(|wait| (Timestamp::now() + wait, tried));
        // The row is locked before the counters, as in a claim.
        reschedule(&transaction, same_notice(notice.subscription.id, notice.id), again).await?;
        if used != Used::AttemptAndAllowance && notice.kind.is_limited() {
            self.refund_request(&transaction, request_limits(&notice.subscription)).await?;
        }
        transaction.commit().await?;
        self.0.notices.notify_one();
        Ok(())
    }
}

/// What a claim has used up.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Used {
    Nothing,
    Attempt,
    AttemptAndAllowance,
}

fn claim_end(subscription: &Subscription) -> Timestamp {
    Timestamp::now() + subscription.settings.timeout() + CLAIM_MARGIN
}

/// Not a later notice of the same kind, which may have replaced this one.
fn same_notice(subscription: SubscriptionId, message: MessageId) -> Condition {
    Condition::all()
        .add(Column::SubscriptionId.eq(subscription.hex()))
        .add(Column::MessageId.eq(message.hex()))
}

/// Sets when a notice is due and how often it has been tried, or deletes it.
async fn reschedule(
    transaction: &Transaction,
    which: Condition,
    next: Option<(Timestamp, u32)>,
) -> Result<()> {
    let Some((due_at, attempts)) = next else {
        Entity::delete_many().filter(which).exec(&**transaction).await?;
        return Ok(());
    };
    Entity::update_many()
        .col_expr(Column::DueAt, Expr::value(due_at.micros()))
        .col_expr(Column::Attempts, Expr::value(attempts as i32))
        .filter(which)
        .exec(&**transaction)
        .await?;
    Ok(())
}
