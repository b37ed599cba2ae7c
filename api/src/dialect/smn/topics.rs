//! Topics and their attributes.

use std::cmp::Reverse;
use std::sync::Arc;

use axum::response::Response;
use belfry_broker::{Code, DIRECT_TOPIC, Topic, TopicName};
use belfry_delivery::format::smn::{Profile, spell_time, topic_urn};
use serde::Deserialize;
use serde_json::{Value, json};

use super::call::Call;
use super::refusal::{Reason, Result};

const ACCESS_POLICY: &str = "access_policy";
const INTRODUCTION: &str = "introduction";

#[derive(Deserialize)]
struct Input {
    name: Option<String>,
    display_name: Option<String>,
    enterprise_project_id: Option<String>,
}

pub(super) async fn create(call: Call) -> Result<Response> {
    let Input { name, display_name, enterprise_project_id } = call.json()?;
    let name = parse_name(&name.unwrap_or_default())?;
    let display_name = parse_display_name(Some(display_name.unwrap_or_default()))?;
    let enterprise_project_id = enterprise_project_id.filter(|id| !id.is_empty());
    let short = enterprise_project_id.as_ref().is_none_or(|id| id.len() <= 64);
    Reason::BadRequest.unless(short, "`enterprise_project_id` may have at most 64 bytes.")?;
    let topics = all(&call).await?;
    Reason::TopicQuota.unless(
        topics.len() < call.app.settings.smn_max_topics || topics.iter().any(|topic| *topic.name == *name),
        "The project has as many topics as it may.",
    )?;
    let profile = Profile { display_name, enterprise_project_id, ..Profile::default() };
    let put = call.app.broker.put_topic(&call.caller, &name, |settings, exists| match exists {
        true => Ok(()),
        false => profile.store(settings),
    });
    let (topic, new) = put.await?;
    call.reply_created_if(new, json!({"topic_urn": urn_of(&call, &topic)}))
}

fn parse_name(name: &str) -> Result<TopicName> {
    let plain = name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"_-".contains(&b));
    name.parse().ok().filter(|_| plain).ok_or_else(|| {
        Reason::TopicName.because(
            "A topic's name has 1 to 255 letters, digits, `_` or `-`, and starts with a letter or digit.",
        )
    })
}

fn parse_display_name(name: Option<String>) -> Result<String> {
    name.filter(|name| name.len() <= 192)
        .ok_or_else(|| Reason::DisplayName.because("`display_name` must be text of at most 192 bytes."))
}

/// The topics that the caller may see, newest first.
pub(super) async fn all(call: &Call) -> Result<Vec<Arc<Topic>>> {
    let mut topics = call.app.broker.topics(&call.caller).await?;
    topics.retain(|topic| &*topic.name != DIRECT_TOPIC);
    topics.sort_by_key(|topic| Reverse(topic.created_at));
    Ok(topics)
}

pub(super) fn id_of(topic: &Topic) -> String {
    format!("{:032x}", topic.id.0)
}

pub(super) fn urn_of(call: &Call, topic: &Topic) -> String {
    topic_urn(call.region(), &topic.project, &topic.name)
}

pub(super) fn enterprise_project(profile: &Profile) -> &str {
    profile.enterprise_project_id.as_deref().unwrap_or("0")
}

fn describe(call: &Call, topic: &Topic) -> Value {
    let profile = Profile::of(&topic.settings);
    json!({
        "topic_urn": urn_of(call, topic),
        "topic_id": id_of(topic),
        "name": topic.name,
        "display_name": profile.display_name,
        "push_policy": 0,
        "enterprise_project_id": enterprise_project(&profile),
        "create_time": spell_time(topic.created_at),
        "update_time": spell_time(topic.updated_at),
    })
}

pub(super) async fn list(call: Call) -> Result<Response> {
    let (query, mut topics) = (&call.query, all(&call).await?);
    topics.retain(|topic| {
        let profile = Profile::of(&topic.settings);
        query.is("name", &topic.name)
            && query.is("topic_id", &id_of(topic))
            && query.is("enterprise_project_id", enterprise_project(&profile))
            && query.is_in("fuzzy_name", &topic.name)
            && query.is_in("fuzzy_display_name", &profile.display_name)
    });
    let page: Vec<_> = query.page(&topics)?.iter().map(|topic| describe(&call, topic)).collect();
    call.reply(json!({"topic_count": topics.len(), "topics": page}))
}

pub(super) async fn show(call: Call) -> Result<Response> {
    let topic = call.app.broker.topic(&call.caller, &call.topic_name()?).await?;
    call.reply(describe(&call, &topic))
}

pub(super) async fn update(call: Call) -> Result<Response> {
    let display_name = parse_display_name(call.json::<Input>()?.display_name)?;
    update_profile(&call, &call.topic_name()?, |profile| {
        profile.display_name = display_name;
        Ok(())
    })
    .await?;
    call.reply(json!({}))
}

pub(super) async fn delete(call: Call) -> Result<Response> {
    call.app.broker.delete_topic(&call.caller, &call.topic_name()?).await?;
    call.reply(json!({}))
}

/// Changes an existing topic's profile atomically. If `change` fails, nothing changes.
pub(super) async fn update_profile(
    call: &Call,
    name: &TopicName,
    change: impl FnOnce(&mut Profile) -> Result<()>,
) -> Result<()> {
    let mut outcome = Ok(());
    let put = call.app.broker.put_topic(&call.caller, name, |settings, exists| {
        if !exists {
            return Err(Code::TopicNotFound.because("This project has no such topic."));
        }
        let mut profile = Profile::of(settings);
        outcome = change(&mut profile);
        if outcome.is_ok() { profile.store(settings) } else { Ok(()) }
    });
    put.await?;
    outcome
}

fn check_attribute(name: Option<&str>, reason: Reason) -> Result<()> {
    let known = name.is_none_or(|name| [ACCESS_POLICY, INTRODUCTION].contains(&name));
    reason.unless(known, "A topic's attributes are `access_policy` and `introduction`.")
}

pub(super) async fn attributes(call: Call) -> Result<Response> {
    check_attribute(call.query.get("name"), Reason::AttributeName)?;
    let topic = call.app.broker.topic(&call.caller, &call.topic_name()?).await?;
    let all = [(ACCESS_POLICY, String::new()), (INTRODUCTION, Profile::of(&topic.settings).introduction)];
    let wanted: Value = all.into_iter().filter(|(name, _)| call.query.is("name", name)).collect();
    call.reply(json!({"attributes": wanted}))
}

pub(super) async fn set_attribute(call: Call) -> Result<Response> {
    #[derive(Deserialize)]
    struct Input {
        value: String,
    }
    check_attribute(call.segment("name"), Reason::AttributeName)?;
    let Input { value } = call.json()?;
    write_attribute(call, value).await
}

/// Clears one attribute, or all of them.
pub(super) async fn clear_attribute(call: Call) -> Result<Response> {
    check_attribute(call.segment("name"), Reason::NoAttribute)?;
    write_attribute(call, String::new()).await
}

async fn write_attribute(call: Call, value: String) -> Result<Response> {
    update_profile(&call, &call.topic_name()?, |profile| {
        if call.segment("name") == Some(ACCESS_POLICY) {
            return Reason::AccessPolicy.unless(
                value.is_empty(),
                "Belfry has no access policies, and will not store one that it does not enforce. \
                 Give the other party a key that is limited to this topic.",
            );
        }
        profile.introduction = value;
        Reason::TooLong
            .unless(profile.introduction.len() <= 120, "`introduction` may have at most 120 bytes.")
    })
    .await?;
    call.reply(json!({}))
}
