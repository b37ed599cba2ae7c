//! Which messages a subscription or a key is for.

use std::cell::OnceCell;
use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::message::check_attribute_name;
use super::text::check_name;
use crate::model::{Content, Data, Error, Result, check_length};

// A publish tries the filter of each waiting subscription, so these bound what one subscriber costs it.
const MAX_TERMS: usize = 1000;
const MAX_BYTES: usize = 64 << 10;
const MAX_STARS: usize = 8;

/// The members of a message's data, if that is a JSON object. Parsed once for a whole filter.
type Members<'a> = OnceCell<Option<HashMap<String, &'a RawValue>>>;

#[derive(Default)]
struct Size {
    terms: usize,
    bytes: usize,
}

/// Text in which `*` stands for any run of characters. Matching takes linear time.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Pattern(pub String);

impl Pattern {
    pub fn matches(&self, text: &str) -> bool {
        let Some((prefix, pattern)) = self.0.split_once('*') else {
            return self.0 == text;
        };
        let (middle, suffix) = pattern.rsplit_once('*').unwrap_or(("", pattern));
        let inner = text.strip_prefix(prefix).and_then(|rest| rest.strip_suffix(suffix));
        inner
            .and_then(|inner| {
                middle.split('*').try_fold(inner, |rest, piece| Some(rest.split_once(piece)?.1))
            })
            .is_some()
    }

    pub(crate) fn check(&self, what: &str) -> Result<()> {
        check_name(what, &self.0, 255)?;
        if self.0.matches('*').count() > MAX_STARS {
            return Err(Error::invalid(format!("{what} may have at most {MAX_STARS} stars.")));
        }
        Ok(())
    }

    /// Whether `wide` matches all that `narrow` does; None matches everything. Read as text, a `*`
    /// in a narrow pattern can only be matched by a `*` in a wide one.
    pub(crate) fn all_within(narrow: Option<&[Self]>, wide: Option<&[Self]>) -> bool {
        let covered = |text: &str| wide.is_none_or(|wide| wide.iter().any(|w| w.matches(text)));
        narrow.map_or_else(|| covered("*"), |narrow| narrow.iter().all(|n| covered(&n.0)))
    }
}

/// The values that an attribute may have.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    pub values: Vec<String>,
    /// Whether the rule holds for a message without that attribute.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub or_absent: bool,
}

/// All parts must hold; within a list, any value may. The default matches everything.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
// An unknown part would be a condition that is not applied.
#[serde(default, deny_unknown_fields)]
pub struct Filter {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub types: Option<Vec<Pattern>>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub attributes: BTreeMap<String, Rule>,
    /// Where the data is a JSON object with a scalar of this name, it must have one of these values.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub fields: BTreeMap<String, Vec<String>>,
    /// If there are any, one of them must match too.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub any_of: Vec<Filter>,
    /// None of these may match.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub none_of: Vec<Filter>,
}

impl Filter {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Most keys have no filter, so their subscriptions share one empty one.
    pub(crate) fn shared(self) -> Arc<Self> {
        static EMPTY: LazyLock<Arc<Filter>> = LazyLock::new(Arc::default);
        if self.is_empty() { EMPTY.clone() } else { Arc::new(self) }
    }

    pub fn matches(&self, content: &Content) -> bool {
        self.holds(content, &Members::new())
    }

    fn holds<'a>(&self, content: &'a Content, members: &Members<'a>) -> bool {
        self.types.as_ref().is_none_or(|types| types.iter().any(|t| t.matches(&content.kind)))
            && self.attributes.iter().all(|(name, rule)| match content.attributes.get(name) {
                Some(attribute) => attribute.values().iter().any(|v| rule.values.contains(v)),
                None => rule.or_absent,
            })
            && (self.fields.is_empty() || self.fields_hold(content, members))
            && (self.any_of.is_empty() || self.any_of.iter().any(|one| one.holds(content, members)))
            && !self.none_of.iter().any(|one| one.holds(content, members))
    }

    fn fields_hold<'a>(&self, content: &'a Content, members: &Members<'a>) -> bool {
        let parse = || match content.data() {
            Data::Json(json) => serde_json::from_str(json).ok(),
            Data::Text(_) | Data::Binary(_) => None,
        };
        let Some(object) = members.get_or_init(parse) else { return true };
        self.fields.iter().all(|(name, values)| match object.get(name).map(|raw| raw.get()) {
            None | Some("null") => true,
            Some(raw) if raw.starts_with(['{', '[']) => true,
            Some(raw) => values.contains(&serde_json::from_str(raw).unwrap_or_else(|_| raw.to_owned())),
        })
    }

    /// The only types that can match, if the filter names them all exactly.
    pub(crate) fn exact_types(&self) -> Option<Vec<&str>> {
        match &self.types {
            Some(types) => types.iter().map(|t| (!t.0.contains('*')).then_some(&*t.0)).collect(),
            None if self.any_of.is_empty() => None,
            None => {
                let each: Option<Vec<_>> = self.any_of.iter().map(Self::exact_types).collect();
                each.map(|types| types.concat())
            }
        }
    }

    /// Whether `wide` surely matches all that this does.
    pub(crate) fn is_within(&self, wide: &Self) -> bool {
        Pattern::all_within(self.types.as_deref(), wide.types.as_deref())
            && wide.attributes.iter().all(|(name, wide)| {
                self.attributes.get(name).is_some_and(|rule| {
                    (wide.or_absent || !rule.or_absent)
                        && rule.values.iter().all(|value| wide.values.contains(value))
                })
            })
            && wide.fields.iter().all(|(name, values)| self.fields.get(name) == Some(values))
            && (wide.any_of.is_empty() || wide.any_of == self.any_of)
            && wide.none_of.iter().all(|one| self.none_of.contains(one))
    }

    pub(crate) fn check(&self) -> Result<()> {
        let mut size = Size::default();
        self.check_parts(&mut size)?;
        if size.terms > MAX_TERMS || size.bytes > MAX_BYTES {
            return Err(Error::invalid(
                "A filter may list at most 1,000 types and values, of 64 KiB in all.",
            ));
        }
        Ok(())
    }

    fn check_parts(&self, size: &mut Size) -> Result<()> {
        let empty = |what: &str| {
            Error::invalid(format!("An empty list of {what} would match nothing. Leave it out."))
        };
        size.terms += self.any_of.len() + self.none_of.len();
        if self.types.as_ref().is_some_and(Vec::is_empty) {
            return Err(empty("types"));
        }
        for pattern in self.types.iter().flatten() {
            pattern.check("A filter's type")?;
            size.terms += 1;
            size.bytes += pattern.0.len();
        }
        let rules = self.attributes.iter().map(|(name, rule)| (name, &rule.values));
        for (name, values) in rules.chain(&self.fields) {
            check_attribute_name("A filter's attribute", name)?;
            if values.is_empty() {
                return Err(empty("values"));
            }
            values.iter().try_for_each(|value| check_length("A filter's value", value, 1024))?;
            size.terms += values.len();
            size.bytes += name.len() + values.iter().map(String::len).sum::<usize>();
        }
        self.any_of.iter().chain(&self.none_of).try_for_each(|one| one.check_parts(size))
    }
}

/// A subscription's own filter together with that of the key that made it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Selector(Box<[Filter]>);

impl Selector {
    pub fn of(filters: &[&Filter]) -> Self {
        Self(filters.iter().filter(|f| !f.is_empty()).map(|&f| f.clone()).collect())
    }

    /// Most subscriptions have no filter, and share one empty selector.
    pub fn shared(self) -> Arc<Self> {
        static EMPTY: LazyLock<Arc<Selector>> = LazyLock::new(Arc::default);
        if self.matches_everything() { EMPTY.clone() } else { Arc::new(self) }
    }

    pub fn matches_everything(&self) -> bool {
        self.0.is_empty()
    }

    pub fn matches(&self, content: &Content) -> bool {
        self.0.iter().all(|filter| filter.matches(content))
    }

    pub fn exact_types(&self) -> Option<Vec<&str>> {
        self.0.iter().find_map(Filter::exact_types)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Attribute;

    fn filter(json: &str) -> Filter {
        serde_json::from_str(json).unwrap()
    }

    #[test]
    fn a_star_matches_any_run() {
        for (pattern, text, expected) in [
            ("order.paid", "order.paid", true),
            ("order.paid", "order.paid.late", false),
            ("refund.*", "refund.a.b", true),
            ("refund.*", "refund", false),
            ("*", "", true),
            ("a*b*c", "a-b-b-c", true),
            ("a*b*c", "a-c", false),
            ("ab*ba", "aba", false),
        ] {
            assert_eq!(Pattern(pattern.into()).matches(text), expected, "{pattern} on {text}");
        }
    }

    #[test]
    fn all_parts_must_hold_and_any_value_may() {
        let mut content = Content::bytes("application/json", r#"{"to":"+1","n":2}"#.into());
        content.attributes.insert("region".into(), Attribute::Many(vec!["eu".into(), "x".into()]));
        for (json, expected) in [
            (r#"{"types":["mess*"],"attributes":{"region":{"values":["us","eu"]}}}"#, true),
            (r#"{"types":["other"],"attributes":{"region":{"values":["eu"]}}}"#, false),
            (r#"{"attributes":{"tier":{"values":["gold"]}}}"#, false),
            (r#"{"attributes":{"tier":{"values":["gold"],"or_absent":true}}}"#, true),
            (r#"{"fields":{"to":["+1"],"n":["2"],"absent":["x"]}}"#, true),
            (r#"{"any_of":[{"fields":{"to":["+2"]}},{"types":["other"]}]}"#, false),
            (r#"{"none_of":[{"types":["m*"]}]}"#, false),
            (r#"{"none_of":[{"types":["m*"],"none_of":[{"types":["message"]}]}]}"#, true),
        ] {
            assert_eq!(filter(json).matches(&content), expected, "{json}");
        }
    }

    #[test]
    fn a_wider_filter_is_never_within_a_narrower_one() {
        let wide = filter(r#"{"types":["order.*"],"attributes":{"r":{"values":["eu","us"]}}}"#);
        let narrow = filter(r#"{"types":["order.p*"],"attributes":{"r":{"values":["eu"]}}}"#);
        assert!(narrow.is_within(&wide) && wide.is_within(&Filter::default()));
        assert!(!wide.is_within(&narrow) && !Filter::default().is_within(&wide));
    }
}
