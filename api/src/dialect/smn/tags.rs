//! One topic's tags.

use std::collections::{BTreeMap, HashSet};

use axum::Json;
use axum::http::StatusCode;
use belfry_broker::TopicName;
use belfry_delivery::format::smn::Profile;
use serde::Deserialize;
use serde_json::{Value, json};

use super::call::Call;
use super::refusal::{Reason, Result};
use super::topics::{self, update_profile};

const MAX_TAGS: usize = 20;

#[derive(Deserialize)]
struct Tag {
    key: String,
    value: Option<String>,
}

async fn topic_name(call: &Call) -> Result<TopicName> {
    let id = call.segment("id").unwrap_or_default();
    let by_name = call.headers.get("x-smn-resourceid-type").is_some_and(|kind| kind == "name");
    let topics = topics::all(call).await?;
    let topic =
        topics.iter().find(|topic| if by_name { *topic.name == *id } else { topics::id_of(topic) == id });
    Ok(topic.ok_or_else(|| Reason::NoTopic.because("This project has no such topic."))?.name.parse()?)
}

pub(super) fn describe(tags: &BTreeMap<String, String>) -> Value {
    tags.iter().map(|(key, value)| json!({"key": key, "value": value})).collect()
}

pub(super) async fn list(call: Call) -> Result<Json<Value>> {
    let topic = call.app.broker.topic(&call.caller, &topic_name(&call).await?).await?;
    Ok(Json(json!({"tags": describe(&Profile::of(&topic.settings).tags)})))
}

pub(super) async fn add(call: Call) -> Result<StatusCode> {
    #[derive(Deserialize)]
    struct Input {
        tag: Tag,
    }
    let Input { tag } = call.json()?;
    change(&call, |tags| insert(tags, vec![tag])).await
}

pub(super) async fn act(call: Call) -> Result<StatusCode> {
    #[derive(Deserialize)]
    #[serde(rename_all = "lowercase")]
    enum Action {
        Create,
        Delete,
    }
    #[derive(Deserialize)]
    struct Input {
        action: Action,
        tags: Vec<Tag>,
    }
    let Input { action, tags: input } = call.json()?;
    let keys: HashSet<_> = input.iter().map(|tag| tag.key.clone()).collect();
    Reason::Tag.unless(keys.len() == input.len(), "A tag's key is given twice.")?;
    change(&call, |tags| match action {
        Action::Create => insert(tags, input),
        Action::Delete => {
            tags.retain(|key, _| !keys.contains(key));
            Ok(())
        }
    })
    .await
}

pub(super) async fn delete(call: Call) -> Result<StatusCode> {
    // A tag named `action` has the same path as the batch route.
    let key = call.segment("key").unwrap_or("action");
    change(&call, |tags| Reason::NotFound.unless(tags.remove(key).is_some(), "The topic has no such tag."))
        .await
}

async fn change(
    call: &Call,
    change: impl FnOnce(&mut BTreeMap<String, String>) -> Result<()>,
) -> Result<StatusCode> {
    update_profile(call, &topic_name(call).await?, |profile| change(&mut profile.tags)).await?;
    Ok(StatusCode::NO_CONTENT)
}

fn insert(tags: &mut BTreeMap<String, String>, input: Vec<Tag>) -> Result<()> {
    for Tag { key, value } in input {
        let value = value.unwrap_or_default();
        let fits = (1..=128).contains(&key.chars().count()) && value.chars().count() <= 256;
        Reason::Tag.unless(fits, "A tag's key has 1 to 128 characters, and its value at most 256.")?;
        tags.insert(key, value);
    }
    Reason::Tag.unless(tags.len() <= MAX_TAGS, "A topic may have at most 20 tags.")
}
