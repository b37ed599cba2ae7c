//! Tags across a project, and finding topics by them.

use std::collections::{BTreeMap, BTreeSet};

use axum::Json;
use belfry_delivery::format::smn::Profile;
use serde::Deserialize;
use serde_json::{Value, json};

use super::call::{Call, number_text, page};
use super::refusal::{Reason, Result};
use super::{tags, topics};

const MAX_PAGE: usize = 1000;
const MAX_TERMS: usize = 20;

pub(super) async fn project_tags(call: Call) -> Result<Json<Value>> {
    let mut all = BTreeMap::<_, BTreeSet<_>>::new();
    for (key, value) in topics::all(&call).await?.iter().flat_map(|topic| Profile::of(&topic.settings).tags) {
        all.entry(key).or_default().insert(value);
    }
    let tags: Value = all.iter().map(|(key, values)| json!({"key": key, "values": values})).collect();
    Ok(Json(json!({"tags": tags})))
}

#[derive(Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Action {
    Filter,
    Count,
}

/// Matches a tag with this key and one of these values. If there are no values, any value matches.
#[derive(Deserialize)]
struct Term {
    key: String,
    values: Option<BTreeSet<String>>,
}

#[derive(Deserialize)]
#[serde(tag = "key", rename_all = "snake_case")]
enum Match {
    ResourceName { value: String },
}

#[derive(Deserialize)]
struct Search {
    action: Action,
    tags: Option<Vec<Term>>,
    tags_any: Option<Vec<Term>>,
    not_tags: Option<Vec<Term>>,
    not_tags_any: Option<Vec<Term>>,
    /// If true, this replaces the four lists above.
    without_any_tag: Option<bool>,
    matches: Option<Vec<Match>>,
    offset: Option<Value>,
    limit: Option<Value>,
}

impl Search {
    fn finds(&self, name: &str, tags: &BTreeMap<String, String>) -> bool {
        let holds = |term: &Term| {
            let values = term.values.as_ref().filter(|values| !values.is_empty());
            tags.get(&term.key).is_some_and(|value| values.is_none_or(|values| values.contains(value)))
        };
        let unless_empty = |terms: &Option<Vec<Term>>, test: &dyn Fn(&[Term]) -> bool| {
            terms.as_deref().is_none_or(|terms| terms.is_empty() || test(terms))
        };
        self.matches.iter().flatten().all(|Match::ResourceName { value }| value == name)
            && if self.without_any_tag == Some(true) {
                tags.is_empty()
            } else {
                unless_empty(&self.tags, &|terms| terms.iter().all(holds))
                    && unless_empty(&self.tags_any, &|terms| terms.iter().any(holds))
                    && unless_empty(&self.not_tags, &|terms| !terms.iter().all(holds))
                    && unless_empty(&self.not_tags_any, &|terms| !terms.iter().any(holds))
            }
    }
}

pub(super) async fn search(call: Call) -> Result<Json<Value>> {
    let search: Search = call.json()?;
    let lists = [&search.tags, &search.tags_any, &search.not_tags, &search.not_tags_any];
    let mut lengths = lists.into_iter().flatten().map(Vec::len).chain(search.matches.as_ref().map(Vec::len));
    Reason::Tag
        .unless(lengths.all(|length| length <= MAX_TERMS), "A search may list 20 keys of each kind.")?;
    let topics = topics::all(&call).await?;
    let mut found: Vec<_> = topics.iter().map(|topic| (topic, Profile::of(&topic.settings))).collect();
    found.retain(|(topic, profile)| search.finds(&topic.name, &profile.tags));
    if search.action == Action::Count {
        return Ok(Json(json!({"total_count": found.len()})));
    }
    let page =
        page(&found, number_text(search.offset).as_deref(), number_text(search.limit).as_deref(), MAX_PAGE)?;
    let resources = page.iter().map(|(topic, profile)| {
        json!({
            "resource_id": topics::id_of(topic),
            "resource_name": topic.name,
            "tags": tags::describe(&profile.tags),
            "resource_detail": {
                "topic_urn": topics::urn_of(&call, topic),
                "display_name": profile.display_name,
                "enterprise_project_id": topics::enterprise_project(profile),
            },
        })
    });
    Ok(Json(json!({"total_count": found.len(), "resources": resources.collect::<Value>()})))
}
