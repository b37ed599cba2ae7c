//! Arguments that several commands take, and their form in a request.

use std::collections::BTreeMap;
use std::str::FromStr;

use serde::Serialize;
use serde_json::{Value, json};

/// A duration, typed as `90`, `0.5s`, `15m`, `2h` or `7d`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Seconds(f64);

impl FromStr for Seconds {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim().to_ascii_lowercase();
        let units = [("s", 1.0), ("m", 60.0), ("h", 3600.0), ("d", 86_400.0), ("", 1.0)];
        let seconds = units
            .iter()
            .find_map(|(unit, size)| Some(text.strip_suffix(unit)?.trim().parse::<f64>().ok()? * size));
        seconds
            .filter(|seconds| seconds.is_finite() && *seconds >= 0.0)
            .map(Self)
            .ok_or("a duration is a number of seconds, or has a unit, as in 15m, 2h or 7d")
    }
}

/// `NAME=VALUE`.
#[derive(Clone)]
pub struct Pair(pub String, pub String);

impl FromStr for Pair {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (name, value) = text.split_once('=').ok_or("write it as NAME=VALUE")?;
        Ok(Self(name.into(), value.into()))
    }
}

/// The values of each name, in the order given.
pub fn grouped(pairs: &[Pair]) -> BTreeMap<&str, Vec<&str>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for Pair(name, value) in pairs {
        groups.entry(name.as_str()).or_default().push(value.as_str());
    }
    groups
}

#[derive(clap::Args)]
pub struct FilterArgs {
    /// Only messages of this type, such as order.paid or 'refund.*'. Repeat it for any of several
    #[arg(long = "type", short = 't', value_name = "PATTERN")]
    types: Vec<String>,
    /// Only messages with this attribute. Repeat a name for any of its values
    #[arg(long = "attribute", short = 'a', value_name = "NAME=VALUE")]
    attributes: Vec<Pair>,
}

impl FilterArgs {
    pub fn to_json(&self) -> Option<Value> {
        let filter = without_unset(json!({ "types": self.types, "attributes": grouped(&self.attributes) }));
        (filter != json!({})).then_some(filter)
    }
}

/// Drops the fields of flags that were not given. A repeated request changes every field that it contains,
/// so it must not contain defaults.
pub fn without_unset(mut request: Value) -> Value {
    if let Some(fields) = request.as_object_mut() {
        fields.retain(|_, value| ![json!(null), json!(false), json!([]), json!({})].contains(value));
    }
    request
}

/// A position as a JSON number. Anything else stays text, which the server validates.
pub fn position_or_text(text: &str) -> Value {
    text.parse::<u64>().map_or_else(|_| text.into(), Value::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_take_a_unit() {
        for (text, seconds) in
            [("90", 90.0), ("0.5s", 0.5), ("15m", 900.0), ("2 H", 7200.0), ("7d", 604_800.0)]
        {
            assert_eq!(text.parse(), Ok(Seconds(seconds)));
        }
        for text in ["", "d", "-1", "5ms", "inf", "nan", "1,5"] {
            assert!(text.parse::<Seconds>().is_err(), "{text}");
        }
    }
}
