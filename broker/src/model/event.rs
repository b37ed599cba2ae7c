//! Belfry's own events, published to a topic in each project so that alerts are ordinary
//! subscriptions.
//!
//! An event is written in the transaction of the change that it tells of, and moved to the log
//! afterwards, so a crash neither loses nor repeats it. A project that has no such topic gets none.
//! What happens on that topic itself raises nothing, so events cannot feed on themselves.

use std::time::Duration;

use belfry_entity::event::{ActiveModel, Column, Entity};
use belfry_entity::topic;
use sea_orm::ActiveValue::{NotSet, Set};
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter, QueryOrder, QuerySelect};
use serde_json::{Value, json};

use crate::catalog::Change;
use crate::edit::Edit;
use crate::history::Buried;
use crate::record::Tally;
use crate::store::{ROWS_A_STATEMENT, Transaction};
use crate::upkeep::survive;
use crate::{
    Attribute, Broker, Code, Content, Expect, MessageId, Repeat, Result, Role, State, Subscription, TopicId,
};

pub const EVENTS_TOPIC: &str = "belfry.events";
/// The least time between two events about one provider in one project.
const PROVIDER_QUIET: Duration = Duration::from_mins(10);

/// Events tell of every owner's subscriptions, and must be known to come from Belfry.
pub(crate) fn check_access(topic: &str, wanted: Role, held: Role) -> Result<()> {
    match (wanted, held) {
        _ if topic != EVENTS_TOPIC => Ok(()),
        (Role::Publish, _) => Err(Code::Forbidden.because("Only Belfry publishes to `belfry.events`.")),
        (_, Role::Admin) => Ok(()),
        _ => Err(Code::Forbidden.because("`belfry.events` takes an admin key.")),
    }
}

pub(crate) struct SystemEvent {
    kind: &'static str,
    /// For people: the subject, and the text of an email or SMS.
    summary: String,
    /// An object.
    data: Value,
}

impl SystemEvent {
    fn state_change(subscription: &Subscription, state: State) -> Self {
        let (kind, verb) = match state {
            State::Suspended => ("subscription.suspended", "was suspended"),
            State::Cancelled => ("subscription.cancelled", "was cancelled"),
            State::Expired => ("subscription.expired", "has expired"),
            _ => ("subscription.confirmed", "was confirmed"),
        };
        let Subscription { transport, topic, .. } = subscription;
        let summary = format!("A subscription to {topic} ({transport}) {verb}");
        Self { kind, summary, data: json!({"reason": subscription.state_reason()}) }
    }

    pub fn dead_letter(subscription: &Subscription, letter: &Buried) -> Self {
        let data = json!({
            "message": letter.message.id.to_string(),
            "position": letter.message.position,
            "cause": letter.cause,
            "reason": letter.detail,
        });
        let summary = format!("A message of {} became a dead letter", subscription.topic);
        Self { kind: "message.dead_lettered", summary, data }
    }

    /// Names the subscription but not its endpoint, which may be personal or hold a secret.
    fn into_content(mut self, about: &Subscription) -> Result<Content> {
        self.data["subscription"] = about.id.to_string().into();
        self.data["name"] = about.name.as_deref().into();
        self.data["topic"] = (*about.topic).into();
        self.data["transport"] = about.transport.as_str().into();
        let mut content = Content::json(&serde_json::value::to_raw_value(&self.data)?);
        content.kind = self.kind.into();
        for name in ["subscription", "topic", "transport", "cause", "provider"] {
            if let Some(value) = self.data[name].as_str() {
                content.attributes.insert(name.into(), Attribute::One(value.into()));
            }
        }
        let reason = self.data["reason"].as_str().unwrap_or_default();
        let text = format!("{}.\n{reason}", self.summary);
        let text = text.trim_end();
        content.variants.insert("email".into(), format!("{text}\n\nSubscription: {}", about.id));
        content.variants.insert("sms".into(), text.into());
        content.subject = Some(self.summary);
        Ok(content)
    }
}

/// Says whether anything was written. If so, the relay must be woken after the commit.
pub(crate) async fn raise(
    transaction: &Transaction,
    about: &Subscription,
    events: Vec<SystemEvent>,
) -> Result<bool> {
    if events.is_empty() || &*about.topic == EVENTS_TOPIC {
        return Ok(false);
    }
    let named = topic::Entity::find()
        .filter(topic::Column::Project.eq(&*about.project))
        .filter(topic::Column::Name.eq(EVENTS_TOPIC));
    let Some(topic) = named.one(&**transaction).await? else { return Ok(false) };
    let rows = events.into_iter().map(|event| {
        Ok(ActiveModel {
            id: NotSet,
            topic_id: Set(topic.id),
            publisher_id: Set(MessageId::random().hex()),
            body: Set(event.into_content(about)?.encode()?),
        })
    });
    for chunk in rows.collect::<Result<Vec<_>>>()?.chunks(ROWS_A_STATEMENT) {
        Entity::insert_many(chunk.to_vec()).exec_without_returning(&**transaction).await?;
    }
    Ok(true)
}

impl Edit<'_> {
    /// Raises the event of a state that the subscription has just entered, if there is one.
    pub async fn announce(&mut self, subscription: &mut Subscription) -> Result<()> {
        let news = subscription.life.take_news();
        // Those that need no confirmation are active from the start, which is no news.
        match news.filter(|state| *state != State::Active || subscription.transport.needs_confirmation()) {
            Some(state) => self.raise(subscription, SystemEvent::state_change(subscription, state)).await,
            None => Ok(()),
        }
    }

    async fn raise(&mut self, about: &Subscription, event: SystemEvent) -> Result<()> {
        if raise(&self.transaction, about, vec![event]).await? {
            self.changed(Change::Events);
        }
        Ok(())
    }
}

impl Broker {
    /// Tells a project that an email or SMS provider failed a send to `about`, unless it was told
    /// of that provider lately.
    pub async fn report_failing_provider(
        &self,
        about: &Subscription,
        provider: &str,
        status: Option<i32>,
        reason: &str,
    ) -> Result<()> {
        const SPACE: &str = "provider failing";
        let key = format!("{} {provider}", about.project);
        if &*about.topic == EVENTS_TOPIC
            || self.0.catalog.topic(&about.project, EVENTS_TOPIC).is_none()
            || self.record::<Tally>(SPACE, &key).await?.is_some()
        {
            return Ok(());
        }
        let mut edit = self.edit().await?;
        let once = Tally::spend(1, 1, PROVIDER_QUIET);
        if self.update_record_in(&edit.transaction, SPACE, &key, once).await?.is_none() {
            let summary = format!("The {} provider {provider} is failing", about.transport);
            let data = json!({"provider": provider, "status": status, "reason": reason});
            edit.raise(about, SystemEvent { kind: "provider.failing", summary, data }).await?;
        }
        edit.commit().await
    }
}

/// Moves events to their topics. It makes no query while there are none.
pub(crate) async fn relay(broker: Broker) {
    loop {
        match relay_some(&broker).await {
            Ok(0) => broker.0.events.notified().await,
            outcome => survive("publishing system events", outcome.map(drop)).await,
        }
    }
}

async fn relay_some(broker: &Broker) -> Result<usize> {
    let oldest = Entity::find().order_by_asc(Column::Id).limit(ROWS_A_STATEMENT as u64);
    let mut rows = oldest.all(&broker.0.store.read).await?;
    rows.sort_by_key(|row| row.topic_id);
    for batch in rows.chunk_by(|a, b| a.topic_id == b.topic_id) {
        let id = TopicId(batch[0].topic_id);
        // Only a topic that is really gone takes its events along.
        if broker.0.catalog.topic_by_id(id).is_none() {
            broker.apply_changes(vec![Change::Topic(id)]).await?;
        }
        if let Some(topic) = broker.0.catalog.topic_by_id(id) {
            let messages = batch.iter().map(|row| {
                let mut content = Content::decode(row.body.clone().into())?;
                content.publisher_id = Some(row.publisher_id.clone());
                Ok(content)
            });
            topic.append(messages.collect::<Result<_>>()?, Expect::Anything, Repeat::KeepFirst).await?;
        }
        let transaction = broker.0.store.begin().await?;
        let moved = Column::Id.is_in(batch.iter().map(|row| row.id));
        Entity::delete_many().filter(moved).exec(&*transaction).await?;
        transaction.commit().await?;
    }
    Ok(rows.len())
}
