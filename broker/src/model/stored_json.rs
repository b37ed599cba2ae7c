//! Rewriting stored JSON without losing what a newer release has put there.

use std::collections::BTreeMap;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use crate::model::Result;

type Members<'a> = BTreeMap<String, &'a RawValue>;

/// `value` as JSON, with every member of `stored` that `T` does not know, at any depth. Such a member is
/// dropped only when the object that holds it is removed, or when it is inside a list that changes.
pub(crate) fn rewrite_json<T: Serialize + DeserializeOwned>(stored: &str, value: &T) -> Result<String> {
    let known = serde_json::to_string(&serde_json::from_str::<T>(stored)?)?;
    merge(stored, &known, &serde_json::to_string(value)?)
}

/// Makes the change from `known` to `new` in `stored`.
fn merge(stored: &str, known: &str, new: &str) -> Result<String> {
    if known == new {
        return Ok(stored.into());
    }
    if stored == known || ![stored, known, new].iter().all(|text| text.trim_start().starts_with('{')) {
        return Ok(new.into());
    }
    let (stored, known, new): (Members, Members, Members) =
        (serde_json::from_str(stored)?, serde_json::from_str(known)?, serde_json::from_str(new)?);
    let unknown = stored.iter().filter(|(name, _)| !known.contains_key(*name));
    let mut merged: BTreeMap<_, _> = unknown.map(|(name, value)| (name, (*value).to_owned())).collect();
    for (name, value) in &new {
        let value = match stored.get(name).zip(known.get(name)) {
            Some((stored, known)) => RawValue::from_string(merge(stored.get(), known.get(), value.get())?)?,
            None => (*value).to_owned(),
        };
        merged.insert(name, value);
    }
    Ok(serde_json::to_string(&merged)?)
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;

    use super::*;

    #[derive(Default, Serialize, Deserialize)]
    #[serde(default)]
    struct Known {
        #[serde(skip_serializing_if = "Option::is_none")]
        inner: Option<Box<Known>>,
        #[serde(skip_serializing_if = "BTreeMap::is_empty")]
        map: BTreeMap<String, u8>,
    }

    #[test]
    fn unknown_members_stay_exactly_and_removed_ones_go() {
        let stored =
            r#"{"inner":{"map":{"a":1,"b":2},"next":1.10},"later":[123456789012345678901234567890]}"#;
        let mut value: Known = serde_json::from_str(stored).unwrap();
        assert_eq!(rewrite_json(stored, &value).unwrap(), stored);
        value.inner.as_mut().unwrap().map.remove("a");
        assert_eq!(rewrite_json(stored, &value).unwrap(), stored.replace(r#""a":1,"#, ""));
        value.inner = None;
        assert_eq!(rewrite_json(stored, &value).unwrap(), r#"{"later":[123456789012345678901234567890]}"#);
    }
}
