//! Parsing forms and queries, and converting a form's fields to JSON.

use std::collections::HashMap;

use belfry_broker::{Error, Result};
use serde_json::{Map, Value, json};

const MAX_FIELDS: usize = 100;
/// This is above the API's limit for every list that a form can fill.
const MAX_ITEMS: usize = 10_000;

pub(super) struct Form(HashMap<String, String>);

/// How a field is converted. An empty field is left out, unless its kind says otherwise.
#[derive(Clone, Copy)]
pub(super) enum Kind {
    Text,
    /// The text as it was typed, even if it is empty.
    Verbatim,
    /// A number, or `null`.
    Number,
    Flag,
    /// A comma-separated list.
    Words,
    Numbers,
    /// Comma-separated `name=value` pairs. A repeated name gets a list of values.
    Pairs,
}

impl Form {
    pub fn parse(encoded: &[u8]) -> Self {
        let pairs = url::form_urlencoded::parse(encoded).take(MAX_FIELDS);
        // A browser sends each line break of a text area as CRLF.
        Self(pairs.map(|(name, value)| (name.into_owned(), value.replace("\r\n", "\n"))).collect())
    }

    pub fn verbatim(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    pub fn get(&self, name: &str) -> &str {
        self.verbatim(name).trim()
    }

    /// A dot in a field's name creates a nested object.
    pub fn to_json(&self, fields: &[(&str, Kind)]) -> Result<Value> {
        let mut object = json!({});
        for (name, kind) in fields {
            if let Some(value) = self.read(name, *kind)? {
                *name.split('.').fold(&mut object, |object, key| &mut object[key]) = value;
            }
        }
        Ok(object)
    }

    fn read(&self, name: &str, kind: Kind) -> Result<Option<Value>> {
        let text = self.get(name);
        let words = || text.split(',').map(str::trim).filter(|word| !word.is_empty());
        if matches!(kind, Kind::Words | Kind::Numbers | Kind::Pairs) && words().nth(MAX_ITEMS).is_some() {
            return Err(Error::invalid(format!("`{name}` may list at most 10,000 items.")));
        }
        let number = |word: &str| {
            let number = word.parse().map(Value::Number);
            number.map_err(|_| Error::invalid(format!("In `{name}`: “{word}” is not a number.")))
        };
        Ok(Some(match kind {
            Kind::Verbatim => self.verbatim(name).into(),
            _ if text.is_empty() => return Ok(None),
            Kind::Text => text.into(),
            Kind::Number if text == "null" => Value::Null,
            Kind::Number => number(text)?,
            Kind::Flag => true.into(),
            Kind::Words => words().collect(),
            Kind::Numbers => words().map(number).collect::<Result<_>>()?,
            Kind::Pairs => {
                let mut pairs = Map::new();
                for word in words() {
                    let (key, value) = word.split_once('=').ok_or_else(|| {
                        Error::invalid(format!("In `{name}`: write “{word}” as name=value."))
                    })?;
                    match pairs.entry(key.trim()).or_insert(Value::Null) {
                        Value::Array(values) => values.push(value.trim().into()),
                        slot @ Value::Null => *slot = value.trim().into(),
                        slot => *slot = json!([slot.take(), value.trim()]),
                    }
                }
                pairs.into()
            }
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_become_nested_json() {
        let form = Form::parse(b"f.t=a,+b,&f.a=k%3D1,k%3D2,j%3D3&n=null&empty=&bad=1x");
        let fields = [("f.t", Kind::Words), ("f.a", Kind::Pairs), ("n", Kind::Number), ("empty", Kind::Text)];
        let expected = json!({"f": {"t": ["a", "b"], "a": {"k": ["1", "2"], "j": "3"}}, "n": null});
        assert_eq!(form.to_json(&fields).unwrap(), expected);
        assert!(form.to_json(&[("bad", Kind::Number)]).is_err());
    }
}
