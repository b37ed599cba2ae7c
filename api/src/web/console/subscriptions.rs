//! The pages that show subscriptions, whichever API created them.

use std::sync::Arc;

use belfry_broker::{
    Confirmation, DeadLetters, EndpointKind, State, Subscription, SubscriptionId, Transport,
};
use serde_json::{Value, json};

use super::api::{Api, Result};
use super::form::Form;
use crate::native::describe_subscription;

const PAGE: usize = 50;

/// Each subscription as the native API shows it, plus its number of dead letters as `dead`.
pub(super) async fn rows(api: &Api<'_>, subscriptions: &[Arc<Subscription>]) -> Result<Vec<Value>> {
    let (mut rows, any) = (Vec::new(), DeadLetters::default());
    for subscription in subscriptions {
        let mut row = describe_subscription(api.app, subscription).await?;
        row["dead"] = api.app.broker.count_dead_letters(api.caller, subscription.id, &any).await?.into();
        rows.push(row);
    }
    Ok(rows)
}

fn mentions(subscription: &Subscription, lowercase: &str) -> bool {
    let texts: [&str; 7] = [
        &subscription.id.to_string(),
        &subscription.topic,
        &subscription.owner,
        &subscription.format,
        &subscription.settings.description,
        subscription.name.as_deref().unwrap_or_default(),
        subscription.endpoint.as_ref().map_or("", |endpoint| endpoint.as_str()),
    ];
    texts.iter().any(|text| text.to_lowercase().contains(lowercase))
}

pub(super) async fn search(api: &Api<'_>, query: &Form) -> Result<Value> {
    let mut found = api.app.broker.subscriptions(api.caller, None).await?;
    let (any, text, topic) = (!found.is_empty(), query.get("q").to_lowercase(), query.verbatim("topic"));
    found.retain(|subscription| {
        ["", subscription.state().as_str()].contains(&query.get("state"))
            && ["", subscription.transport.as_str()].contains(&query.get("transport"))
            && ["", &*subscription.topic].contains(&topic)
            && (text.is_empty() || mentions(subscription, &text))
    });
    found.reverse();
    let from = query.get("from").parse().unwrap_or(0).min(found.len());
    let to = found.len().min(from + PAGE);
    let shown = rows(api, &found[from..to]).await?;
    let options = |name: &str, words: &[&str]| -> Value {
        words.iter().map(|word| json!({"word": word, "chosen": *word == query.get(name)})).collect()
    };
    Ok(json!({
        "subscriptions": shown,
        "any": any,
        "total": found.len(),
        "next": (to < found.len()).then_some(to),
        "q": query.get("q"),
        "topic": topic,
        "state": query.get("state"),
        "transport": query.get("transport"),
        "states": options("state", State::WORDS),
        "transports": options("transport", Transport::WORDS),
    }))
}

pub(super) async fn detail(api: &Api<'_>, query: &Form) -> Result<Value> {
    let id: SubscriptionId = query.get("id").parse()?;
    let subscription = api.app.broker.subscription(api.caller, id).await?;
    let confirms_by_link = subscription.transport.spec().confirmation == Confirmation::Link;
    let row = rows(api, &[subscription]).await?.pop();
    let attempts = api.list(&format!("/subscriptions/{id}/attempts"), query, "attempts").await?;
    let dead = api.list(&format!("/subscriptions/{id}/dead-letters"), query, "dead").await?;
    let settled = api.get(&format!("/subscriptions/{id}/settlements?limit=10")).await?;
    Ok(json!({
        "subscription": row,
        "confirms_by_link": confirms_by_link,
        "attempts": attempts,
        "dead": dead,
        "settled": settled,
    }))
}

/// The data of the form for a new subscription, with topics to suggest.
pub(super) async fn new_form(api: &Api<'_>, query: &Form) -> Result<Value> {
    let topics: Vec<String> = if api.caller.is_admin() {
        api.app
            .broker
            .topics(api.caller)
            .await?
            .iter()
            .take(1000)
            .map(|topic| topic.name.to_string())
            .collect()
    } else {
        let patterns = api.caller.key().and_then(|key| key.rights.topics.clone()).unwrap_or_default();
        patterns.into_iter().map(|pattern| pattern.0).filter(|name| !name.contains('*')).collect()
    };
    let transports = transport_options(api.caller.is_admin());
    Ok(json!({"topic": query.verbatim("topic"), "topics": topics, "transports": transports}))
}

/// The transports that the form offers. It has no inputs for the settings that only some transports
/// have, so it leaves out any transport that requires one. Only an admin may write to the operator's
/// storage.
fn transport_options(is_admin: bool) -> Vec<Value> {
    let option = |transport: &Transport| {
        let spec = transport.spec();
        let offered = spec.required.is_empty() && (is_admin || spec.endpoint != Some(EndpointKind::Folder));
        offered.then(|| {
            json!({
                "word": transport,
                "label": spec.label,
                "has_endpoint": spec.endpoint.is_some(),
                "example": spec.example,
            })
        })
    };
    Transport::ALL.iter().filter_map(option).collect()
}

#[cfg(test)]
mod tests {
    use super::super::show::Show;
    use super::*;

    #[test]
    fn the_form_offers_only_transports_that_it_can_fill_in_and_the_visitor_may_use() {
        let offers = |is_admin, word| transport_options(is_admin).iter().any(|one| one.text("word") == word);
        for word in ["webhook", "email", "sms", "websocket", "pull"] {
            assert!(offers(false, word) && offers(true, word), "{word}");
        }
        assert!(offers(true, "storage") && !offers(false, "storage"));
        assert!(!offers(true, "webpush"));
    }
}
