//! Filter policies, and the rules for names and values that they share with message attributes.

use std::collections::{BTreeMap, HashSet};

use axum::response::Response;
use belfry_broker::{Filter, Rule, Update};
use serde::Deserialize;
use serde_json::{Value, json};

use super::call::Call;
use super::refusal::{Reason, Refusal, Result};
use super::subscriptions::{check_many, find};

/// The attribute that limits a message to some protocols. Every subscription has a rule on it.
pub(super) const PROTOCOL_ATTRIBUTE: &str = "smn_protocol";

#[derive(Deserialize)]
struct RuleInput {
    name: String,
    string_equals: Vec<String>,
}

#[derive(Deserialize)]
struct Policy {
    subscription_urn: String,
    filter_polices: Vec<RuleInput>,
}

/// In SMN, a rule also matches a message that lacks the rule's attribute.
fn rule(values: Vec<String>) -> Rule {
    Rule { values, or_absent: true }
}

pub(super) fn follow_protocol(filter: &mut Filter, protocol: &str) {
    filter.attributes.insert(PROTOCOL_ATTRIBUTE.into(), rule(vec![protocol.into()]));
}

pub(super) fn describe(filter: &Filter) -> Value {
    let own = filter.attributes.iter().filter(|(name, _)| *name != PROTOCOL_ATTRIBUTE);
    own.map(|(name, rule)| json!({"name": name, "string_equals": rule.values})).collect()
}

pub(super) fn check_attribute(name: &str, values: &[String]) -> Result<()> {
    let word = |part: &str| !part.is_empty() && part.bytes().all(|b| matches!(b, b'a'..=b'z' | b'0'..=b'9'));
    Reason::BadRequest.unless(
        name.len() <= 32 && name.split('_').all(word) && !name.starts_with("smn_"),
        "An attribute's name has up to 32 of a-z, 0-9 and single `_` between them, and does not start `smn_`.",
    )?;
    let fits = |value: &String| {
        (1..=32).contains(&value.chars().count()) && value.chars().all(|c| c.is_alphanumeric() || c == '_')
    };
    Reason::BadRequest.unless(
        (1..=10).contains(&values.len())
            && values.iter().all(fits)
            && values.iter().collect::<HashSet<_>>().len() == values.len(),
        "An attribute has 1 to 10 different values, each of 1 to 32 letters, digits or `_`.",
    )
}

fn parse_rules(input: Vec<RuleInput>) -> Result<BTreeMap<String, Rule>> {
    Reason::BadRequest
        .unless((1..=5).contains(&input.len()), "A subscription must have 1 to 5 filter rules.")?;
    let mut rules = BTreeMap::new();
    for RuleInput { name, string_equals } in input {
        check_attribute(&name, &string_equals)?;
        let first = rules.insert(name, rule(string_equals)).is_none();
        Reason::BadRequest.unless(first, "Two filter rules have the same name.")?;
    }
    Ok(rules)
}

pub(super) async fn set(call: Call) -> Result<Response> {
    #[derive(Deserialize)]
    struct Input {
        polices: Vec<Policy>,
    }
    let policies = call.json::<Input>()?.polices.into_iter();
    let policies = policies.map(|policy| Ok((policy.subscription_urn, parse_rules(policy.filter_polices)?)));
    replace_all(&call, policies.collect::<Result<_>>()?).await
}

pub(super) async fn clear(call: Call) -> Result<Response> {
    #[derive(Deserialize)]
    struct Input {
        subscription_urns: Vec<String>,
    }
    let urns = call.json::<Input>()?.subscription_urns;
    replace_all(&call, urns.into_iter().map(|urn| (urn, BTreeMap::new())).collect()).await
}

async fn replace_all(call: &Call, policies: Vec<(String, BTreeMap<String, Rule>)>) -> Result<Response> {
    check_many(call, policies.len())?;
    let mut failures = Vec::new();
    for (urn, rules) in policies {
        if let Err(refusal) = Refusal::of_item(replace(call, &urn, rules).await)? {
            failures
                .push(json!({"code": refusal.code(), "message": refusal.message, "subscription_urn": urn}));
        }
    }
    call.reply(json!({"batch_result": failures}))
}

async fn replace(call: &Call, urn: &str, rules: BTreeMap<String, Rule>) -> Result<()> {
    let id = find(call, urn).await?.id;
    let update = Update::new(move |settings| {
        settings.filter.attributes.retain(|name, _| name == PROTOCOL_ATTRIBUTE);
        settings.filter.attributes.extend(rules.clone());
        Ok(())
    });
    call.app.broker.update_subscription(&call.caller, id, update).await?;
    Ok(())
}
