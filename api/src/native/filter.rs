//! The JSON form of the filters of keys and subscriptions.

use std::collections::BTreeMap;

use belfry_broker::{Attribute, Filter, Pattern, Rule};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::value::Strings;

/// Every part must hold. Within a list, any value may.
#[derive(Clone, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewFilter {
    /// Message types, in which `*` stands for any run of characters.
    types: Option<Vec<String>>,
    /// The values that each attribute may have.
    attributes: Option<BTreeMap<String, Strings>>,
}

impl From<NewFilter> for Filter {
    fn from(new: NewFilter) -> Self {
        let rule = |values| Rule { values: Attribute::from(values).values().into(), or_absent: false };
        Self {
            types: new.types.map(patterns),
            attributes: new.attributes.into_iter().flatten().map(|(name, all)| (name, rule(all))).collect(),
            ..Self::default()
        }
    }
}

pub(super) fn patterns(texts: Vec<String>) -> Vec<Pattern> {
    texts.into_iter().map(Pattern).collect()
}

pub(super) fn texts(patterns: &[Pattern]) -> Vec<String> {
    patterns.iter().map(|pattern| pattern.0.clone()).collect()
}

#[derive(Serialize, ToSchema)]
#[schema(as = Filter)]
pub(super) struct FilterView {
    #[serde(skip_serializing_if = "Option::is_none")]
    types: Option<Vec<String>>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    attributes: BTreeMap<String, Vec<String>>,
    /// Set if another API has given it rules that cannot be shown here.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    has_other_rules: bool,
}

impl FilterView {
    /// Returns `None` for a filter that matches everything.
    pub fn of(filter: &Filter) -> Option<Self> {
        let Filter { types, attributes, fields, any_of, none_of } = filter;
        (!filter.is_empty()).then(|| Self {
            types: types.as_deref().map(texts),
            attributes: attributes.iter().map(|(name, rule)| (name.clone(), rule.values.clone())).collect(),
            has_other_rules: !fields.is_empty()
                || !any_of.is_empty()
                || !none_of.is_empty()
                || attributes.values().any(|rule| rule.or_absent),
        })
    }
}
