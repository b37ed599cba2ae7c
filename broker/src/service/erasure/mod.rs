//! Erasing an address from a project.
//!
//! Its subscriptions go first, so that nothing more is written about it. Then it is taken out of the text
//! that outlives a subscription. Each step finds its work from the address alone, so an erasure that is
//! cut short can be repeated.

mod history;
mod messages;

use belfry_entity::subscription;
use sea_orm::sea_query::Expr;
use sea_orm::{ColumnTrait, ConnectionTrait, EntityTrait, QueryFilter, QuerySelect};

use super::direct_sms::direct_type;
use super::{BATCH, Broker};
use crate::model::{
    Caller, Code, Content, DIRECT_TOPIC, EVENTS_TOPIC, Endpoint, EndpointKind, Redactor, Result, Role,
    SubscriptionId, SubscriptionQuery, Transport, phone,
};
use crate::store::{ListScope, ROWS_PER_STATEMENT, SubscriptionList, Subset, subscriptions_at};

/// The type of the empty message that replaces an erased SMS.
const ERASED_TYPE: &str = "belfry.erased";

fn kind_of(address: &str) -> EndpointKind {
    match (address.contains("://"), address.contains('@')) {
        (true, _) => EndpointKind::Url,
        (false, true) => EndpointKind::Email,
        (false, false) => EndpointKind::Phone,
    }
}

impl Broker {
    /// Removes an email address, a phone number or a URL from the caller's project, and returns how many
    /// subscriptions it had. Its opt-outs stay. Requires an admin key without topics or a filter.
    pub async fn erase(&self, caller: &Caller, address: &str) -> Result<u64> {
        let rights = &caller.require(Role::Admin)?.rights;
        if rights.topics.is_some() || !rights.filter.is_empty() {
            return Err(
                Code::Forbidden.because("Erasing requires an admin key for all topics, without a filter.")
            );
        }
        let (project, kind) = (caller.project(), Some(kind_of(address)));
        let (mut count, mut redactor) = (0, None);
        for &transport in Transport::ALL.iter().filter(|transport| transport.spec().endpoint == kind) {
            let endpoint = match Endpoint::read(transport, address).await {
                // Release 0.1.0 stored numbers of any length.
                Err(_) if transport == Transport::Sms => Endpoint(phone::parse_any_length(address)?),
                read => read?,
            };
            count += self.erase_subscriptions(project, transport, &endpoint).await?;
            if transport == Transport::Sms {
                let kinds: Vec<_> = endpoint.spellings(transport).iter().map(|it| direct_type(it)).collect();
                let blank = |text: &Content| {
                    let mut blank = Content::text(String::new());
                    blank.kind = ERASED_TYPE.into();
                    Ok(kinds.contains(&text.kind).then_some(blank))
                };
                self.rewrite_messages(project, DIRECT_TOPIC, &blank).await?;
            }
            redactor = Some(Redactor::new(transport, &endpoint));
        }
        if let Some(redactor) = redactor {
            self.redact_history(project, &redactor).await?;
            self.rewrite_messages(project, EVENTS_TOPIC, &|event| redactor.redact_event(event)).await?;
        }
        Ok(count)
    }

    async fn erase_subscriptions(
        &self,
        project: &str,
        transport: Transport,
        endpoint: &Endpoint,
    ) -> Result<u64> {
        self.synchronize().await?;
        let (db, mut unindexed, mut count) = (&self.0.store.read, Vec::new(), 0);
        // The index knows the case of ASCII letters only.
        if !endpoint.spellings(transport).iter().all(|spelling| spelling.is_ascii()) {
            unindexed = search_non_ascii(db, project, transport, endpoint).await?;
        }
        loop {
            let indexed =
                subscriptions_at(db, transport, endpoint, None).await?.into_iter().map(|(id, _)| id);
            let ids: Vec<_> = indexed.chain(unindexed.drain(..)).collect();
            let ids = of_project(db, &ids, project, true).await?;
            if ids.is_empty() {
                return Ok(count);
            }
            for batch in ids.chunks(BATCH) {
                let mut is_gone = false;
                while !is_gone {
                    let mut transaction = self.begin_change().await?;
                    is_gone = transaction.delete_with_history(batch.to_vec()).await?;
                    transaction.commit().await?;
                }
                count += batch.len() as u64;
            }
        }
    }
}

/// The subscriptions that have this endpoint in a spelling with characters outside ASCII.
async fn search_non_ascii(
    db: &impl ConnectionTrait,
    project: &str,
    transport: Transport,
    endpoint: &Endpoint,
) -> Result<Vec<SubscriptionId>> {
    use subscription::Column;
    let query = SubscriptionQuery { transport: Some(transport), ..Default::default() };
    let list = SubscriptionList::new(ListScope::of_project(project), query);
    let (mut list, mut found) = (list.only(Some(Subset::NonAsciiEndpoint)), Vec::new());
    while let Some(ids) = list.next(db, ROWS_PER_STATEMENT).await? {
        let rows = subscription::Entity::find().select_only().columns([Column::Id, Column::Endpoint]);
        let rows = rows.filter(Column::Id.is_in(ids.iter().map(|id| id.hex())));
        for (id, stored) in rows.into_tuple::<(String, String)>().all(db).await? {
            if endpoint.is_same(transport, &Endpoint(stored)) {
                found.push(SubscriptionId::from_stored(&id)?);
            }
        }
    }
    Ok(found)
}

/// Those of these subscriptions that exist, and are `within` the project or else outside it. In order.
async fn of_project(
    db: &impl ConnectionTrait,
    ids: &[SubscriptionId],
    project: &str,
    within: bool,
) -> Result<Vec<SubscriptionId>> {
    // Release 0.1.0 leaves the column empty, and a deleted topic has no row.
    const PROJECT: &str =
        "coalesce((SELECT project FROM topics WHERE topics.id = topic_id), subscriptions.project)";
    let mut found = Vec::new();
    for ids in ids.chunks(ROWS_PER_STATEMENT) {
        let rows = subscription::Entity::find()
            .select_only()
            .column(subscription::Column::Id)
            .expr(Expr::cust(PROJECT))
            .filter(subscription::Column::Id.is_in(ids.iter().map(|id| id.hex())));
        for (id, own) in rows.into_tuple::<(String, Option<String>)>().all(db).await? {
            if own.is_some_and(|own| (own == project) == within) {
                found.push(SubscriptionId::from_stored(&id)?);
            }
        }
    }
    found.sort_unstable();
    found.dedup();
    Ok(found)
}
