//! What an endpoint itself decides: confirming, renewing, leaving, and blocking every topic.
//!
//! A departure is recorded apart from the subscription, so deleting and re-creating that does not
//! put anyone back on a list. Only the endpoint's own confirmation does.

use std::sync::Arc;

use belfry_entity::opt_out::{Column, Entity, Model};
use belfry_entity::subscription;
use sea_orm::sea_query::{Expr, ExprTrait, Func, OnConflict};
use sea_orm::{ColumnTrait, EntityTrait, IntoActiveModel, QueryFilter};

use crate::model::{
    Caller, Code, Endpoint, Error, Link, Message, NoticeKind, Result, State, Subscription, SubscriptionId,
    Timestamp, Transport, link_not_found, link_subject,
};
use crate::service::Broker;
use crate::service::access::Need;
use crate::service::transaction::CatalogTransaction;
use crate::store::read_held_message;

const EVERYWHERE: &str = "*";

pub struct Confirmed {
    pub subscription: Arc<Subscription>,
    /// This call confirmed it, rather than an earlier one.
    pub first: bool,
}

#[derive(Clone, Copy)]
pub(super) struct OptOut {
    pub everywhere: bool,
}

impl OptOut {
    pub fn reason(self) -> &'static str {
        if self.everywhere {
            "The recipient has blocked all messages."
        } else {
            "The recipient unsubscribed."
        }
    }
}

impl Subscription {
    fn scope(&self) -> String {
        format!("{}/{}", self.project, self.topic)
    }
}

impl Broker {
    /// Looks at a link, and changes nothing.
    pub async fn open_link(&self, token: &str) -> Result<(Arc<Subscription>, Link)> {
        let id = link_subject(token)?;
        self.synchronize().await?;
        let subscription = self.0.catalog.cursor(id).ok_or_else(link_not_found)?.subscription();
        let link = subscription.check_link(token)?;
        Ok((subscription, link))
    }

    /// The message behind a reading link. It must be encrypted for the subscription before it is
    /// shown.
    pub async fn read_by_link(&self, token: &str) -> Result<(Arc<Subscription>, Arc<Message>)> {
        let (subscription, Link::Read { position }) = self.open_link(token).await? else {
            return Err(link_not_found());
        };
        let feed = self.0.catalog.cursor(subscription.id).ok_or_else(link_not_found)?.feed.clone();
        self.see_latest(&feed).await?;
        let cutoff = feed.cutoff_for(&subscription, Timestamp::now());
        let message = match feed.get(position).await?.filter(|message| message.published_at >= cutoff) {
            Some(message) => Some(message),
            None => read_held_message(&self.0.store, &feed, position).await?,
        };
        let message =
            message.ok_or_else(|| Code::LinkExpired.because("This notification is no longer kept."))?;
        Ok((subscription, message))
    }

    /// Opens a transaction on a link's subscription, if the link is of the `wanted` kind.
    async fn begin_change_by_link(
        &self,
        token: &str,
        wanted: fn(Link) -> bool,
    ) -> Result<(CatalogTransaction<'_>, Subscription)> {
        // Checked first from memory, so that a forged link never reaches the writer.
        let (subscription, link) = self.open_link(token).await?;
        if !wanted(link) {
            return Err(link_not_found());
        }
        let start = subscription.lifecycle.start.filter(|_| matches!(link, Link::Confirm { .. }));
        let transaction = self.begin_change_starting(subscription.topic_id, start).await?;
        let subscription = transaction.find(subscription.id).await?.ok_or_else(link_not_found)?;
        subscription.check_link(token)?;
        Ok((transaction, subscription))
    }

    pub async fn confirm(&self, token: &str) -> Result<Confirmed> {
        let (mut transaction, mut subscription) =
            self.begin_change_by_link(token, |link| matches!(link, Link::Confirm { .. })).await?;
        let first = !subscription.lifecycle.is_confirmed();
        if first {
            transaction.refuse_blocked(&subscription).await?;
            transaction.accept_consent(&mut subscription).await?;
            transaction.save(&mut subscription).await?;
            transaction.commit().await?;
        }
        Ok(Confirmed { subscription: Arc::new(subscription), first })
    }

    pub async fn renew_by_link(&self, token: &str) -> Result<Arc<Subscription>> {
        let (mut transaction, mut subscription) =
            self.begin_change_by_link(token, |link| link == Link::Renew).await?;
        subscription.lifecycle.renew(subscription.settings.lease, Timestamp::now());
        transaction.save(&mut subscription).await?;
        transaction.commit().await?;
        Ok(Arc::new(subscription))
    }

    pub async fn unsubscribe(&self, token: &str) -> Result<Arc<Subscription>> {
        let (mut transaction, mut subscription) =
            self.begin_change_by_link(token, |link| link == Link::Unsubscribe).await?;
        transaction.opt_out(&mut subscription).await?;
        transaction.commit().await?;
        Ok(Arc::new(subscription))
    }

    /// Asks a pending or cancelled endpoint again, unless it has been asked too often.
    pub async fn request_confirmation(
        &self,
        caller: &Caller,
        id: SubscriptionId,
    ) -> Result<Arc<Subscription>> {
        let subscription = self.authorize(caller, id, Need::Manage).await?.subscription();
        subscription.require_state(&[State::Pending, State::Cancelled])?;
        self.check_request_limit(&subscription).await?;
        let mut transaction = self.begin_change().await?;
        transaction.refuse_blocked(&subscription).await?;
        transaction.queue_notice(id, NoticeKind::Confirm).await?;
        transaction.commit().await?;
        Ok(subscription)
    }

    /// STOP: cancels the endpoint's subscriptions in every project, and lets nothing reach it, not
    /// even a confirmation request, until [`Self::unblock`].
    pub async fn block(&self, transport: Transport, endpoint: &Endpoint) -> Result<()> {
        let fingerprint = endpoint.fingerprint(transport);
        // Each round cancels what it finds and records the block, in one transaction. Whatever was
        // being made meanwhile has committed before the first round does, and the second finds it.
        for _ in 0..2 {
            let mut transaction = self.begin_change().await?;
            let same = Expr::expr(Func::lower(Expr::col(subscription::Column::Endpoint)))
                .eq(endpoint.as_str().to_lowercase());
            for id in transaction
                .ids_where(subscription::Column::Transport.eq(transport.as_str()).and(same))
                .await?
            {
                if let Some(mut subscription) = transaction.find(id).await? {
                    transaction.cancel(&mut subscription, OptOut { everywhere: true }).await?;
                }
            }
            transaction.lock(&fingerprint).await?;
            transaction.record_opt_out(&fingerprint, EVERYWHERE).await?;
            transaction.commit().await?;
        }
        Ok(())
    }

    /// START: the endpoint may be asked again. Its cancelled subscriptions stay cancelled.
    pub async fn unblock(&self, transport: Transport, endpoint: &Endpoint) -> Result<()> {
        let transaction = self.begin_change().await?;
        Entity::delete_by_id((endpoint.fingerprint(transport), EVERYWHERE.to_owned()))
            .exec(transaction.db())
            .await?;
        transaction.commit().await
    }
}

impl CatalogTransaction<'_> {
    pub(super) async fn opt_out_of(&self, subscription: &Subscription) -> Result<Option<OptOut>> {
        let Some(fingerprint) = subscription.fingerprint() else { return Ok(None) };
        self.lock(&fingerprint).await?;
        let rows = Entity::find()
            .filter(Column::Endpoint.eq(fingerprint))
            .filter(Column::Scope.is_in([EVERYWHERE.to_owned(), subscription.scope()]))
            .all(self.db())
            .await?;
        Ok((!rows.is_empty()).then(|| OptOut { everywhere: rows.iter().any(|row| row.scope == EVERYWHERE) }))
    }

    async fn refuse_blocked(&self, subscription: &Subscription) -> Result<(), Error> {
        match self.opt_out_of(subscription).await? {
            Some(OptOut { everywhere: true }) => Err(Code::WrongState
                .because("The recipient has blocked all messages, and must send START first.")),
            _ => Ok(()),
        }
    }

    /// Confirms the subscription, for the caller to save.
    pub(super) async fn accept_consent(&mut self, subscription: &mut Subscription) -> Result<()> {
        subscription.lifecycle.confirm();
        if let Some(fingerprint) = subscription.fingerprint() {
            Entity::delete_by_id((fingerprint, subscription.scope())).exec(self.db()).await?;
        }
        self.drop_notices(subscription.id).await
    }

    /// The endpoint leaves this subscription's topic.
    pub(crate) async fn opt_out(&mut self, subscription: &mut Subscription) -> Result<()> {
        if subscription.state() == State::Cancelled {
            return Ok(());
        }
        self.cancel(subscription, OptOut { everywhere: false }).await
    }

    async fn cancel(&mut self, subscription: &mut Subscription, why: OptOut) -> Result<()> {
        if let Some(fingerprint) = subscription.fingerprint() {
            self.record_opt_out(&fingerprint, &subscription.scope()).await?;
        }
        subscription.lifecycle.cancel(why.reason(), Timestamp::now());
        self.drop_notices(subscription.id).await?;
        self.save(subscription).await
    }

    async fn record_opt_out(&self, fingerprint: &str, scope: &str) -> Result<()> {
        let row = Model {
            endpoint: fingerprint.into(),
            scope: scope.into(),
            created_at: Timestamp::now().micros(),
        };
        let keep = OnConflict::columns([Column::Endpoint, Column::Scope]).do_nothing().to_owned();
        Entity::insert(row.into_active_model()).on_conflict(keep).exec_without_returning(self.db()).await?;
        Ok(())
    }
}
