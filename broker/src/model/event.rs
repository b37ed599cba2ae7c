//! Belfry's own events, published to a topic in each project so that alerts are ordinary
//! subscriptions.
//!
//! An event is written in the transaction of the change that it reports, and moved to the log afterwards, so
//! a crash neither loses nor repeats it. A project that has no such topic gets none. What happens on that
//! topic itself raises nothing, so events cannot form a loop.

use serde_json::{Value, json};

use crate::model::{Attribute, Code, Content, Loss, NewDeadLetter, Result, Role, State, Subscription};

pub const EVENTS_TOPIC: &str = "belfry.events";
/// Events report on every owner's subscriptions, so only admins read them. Only Belfry may publish them.
pub(crate) fn check_event_access(topic: &str, wanted: Role, held: Role) -> Result<()> {
    match (wanted, held) {
        _ if topic != EVENTS_TOPIC => Ok(()),
        (Role::Publish, _) => Err(Code::Forbidden.because("Only Belfry publishes to `belfry.events`.")),
        (_, Role::Admin) => Ok(()),
        _ => Err(Code::Forbidden.because("`belfry.events` requires an admin key.")),
    }
}

pub(crate) struct SystemEvent {
    kind: &'static str,
    /// For people: the subject, and the text of an email or SMS.
    summary: String,
    /// A JSON object.
    data: Value,
}

impl SystemEvent {
    pub fn state_change(subscription: &Subscription, state: State) -> Self {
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

    pub fn dead_letter(subscription: &Subscription, letter: &NewDeadLetter) -> Self {
        let data = json!({
            "message": letter.message.id.to_string(),
            "position": letter.message.position,
            "cause": letter.cause,
            "reason": letter.detail,
        });
        let summary = format!("A message of {} became a dead letter", subscription.topic);
        Self { kind: "message.dead_lettered", summary, data }
    }

    pub fn lost(subscription: &Subscription, &Loss { cause, count, from, to }: &Loss) -> Self {
        let data = json!({"cause": cause, "count": count, "from": from, "to": to, "reason": cause.reason()});
        let noun = if count == 1 { "message" } else { "messages" };
        let summary = format!("A subscription to {} has lost {count} {noun}", subscription.topic);
        Self { kind: "message.lost", summary, data }
    }

    pub fn provider_failing(about: &Subscription, provider: &str, status: Option<i32>, reason: &str) -> Self {
        let summary = format!("The {} provider {provider} is failing", about.transport);
        let data = json!({"provider": provider, "status": status, "reason": reason});
        Self { kind: "provider.failing", summary, data }
    }

    /// Names the subscription but not its endpoint, which may be personal or hold a secret.
    pub fn into_content(mut self, about: &Subscription) -> Result<Content> {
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
