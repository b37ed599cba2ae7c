//! Writing XML, and JSON as XML. Whatever a publisher sent, the result is well formed.

use serde::Deserializer;
use serde::de::{MapAccess, Visitor};
use serde_json::value::RawValue;

/// Deeper values are written as the text of their JSON.
const MAX_DEPTH: usize = 32;

pub(super) struct Xml {
    out: String,
    /// Whether names from JSON start with a capital, as in Kurrent's statistics.
    capitalised: bool,
}

/// Converts one of Kurrent's own documents from JSON to XML. A list is wrapped in `ArrayOf{root}`.
pub(super) fn document(root: &str, json: &str) -> String {
    let mut xml = Xml { capitalised: true, ..Xml::new() };
    if json.starts_with('[') {
        xml.element(&format!("ArrayOf{root}"), "", |xml| xml.bounded_value(root, json));
    } else {
        xml.bounded_value(root, json);
    }
    xml.finish()
}

impl Xml {
    pub fn new() -> Self {
        Self { out: r#"<?xml version="1.0" encoding="utf-8"?>"#.into(), capitalised: false }
    }

    pub fn finish(self) -> String {
        self.out
    }

    /// `attributes` is raw markup. Unless it is empty, it starts with a space.
    pub fn element(&mut self, name: &str, attributes: &str, inside: impl FnOnce(&mut Self)) {
        self.out.extend(["<", name, attributes, ">"]);
        let start = self.out.len();
        inside(self);
        if self.out.len() == start {
            self.out.insert(start - 1, '/');
        } else {
            self.out.extend(["</", name, ">"]);
        }
    }

    pub fn text_element(&mut self, name: &str, text: &str) {
        self.element(name, "", |xml| xml.out.push_str(&escape(text)));
    }

    /// Writes an element for each member of a JSON object.
    pub fn members(&mut self, json: &str) {
        for (name, value) in members_of(json).unwrap_or_default() {
            self.bounded_value(&self.name(&name), value.get());
        }
    }

    /// Each item of an array repeats the array's name, so a long name could make the document huge. A
    /// value that would do so is written as JSON text instead.
    fn bounded_value(&mut self, name: &str, json: &str) {
        let start = self.out.len();
        let limit = start + 8 * json.len() + (64 << 10);
        self.value(name, json, 0, limit);
        if self.out.len() > limit {
            self.out.truncate(start);
            self.text_element(name, json);
        }
    }

    fn value(&mut self, name: &str, json: &str, depth: usize, limit: usize) {
        if self.out.len() > limit {
            return;
        }
        let may_nest = depth < MAX_DEPTH;
        if may_nest && let Some(members) = members_of(json) {
            self.element(name, "", |xml| {
                for (name, value) in members {
                    xml.value(&xml.name(&name), value.get(), depth + 1, limit);
                }
            });
        } else if may_nest && let Ok(items) = serde_json::from_str::<Vec<&RawValue>>(json) {
            for item in items.into_iter().map(RawValue::get) {
                if item.starts_with('[') && self.out.len() <= limit {
                    self.element(name, "", |xml| xml.value(name, item, depth + 1, limit));
                } else {
                    self.value(name, item, depth + 1, limit);
                }
            }
        } else {
            let text = serde_json::from_str::<Option<String>>(json).map(Option::unwrap_or_default);
            self.text_element(name, text.as_deref().unwrap_or(json));
        }
    }

    /// A character that is not allowed in an XML name becomes `_xHHHH_`, as in .NET.
    fn name(&self, key: &str) -> String {
        let mut name = String::new();
        for char in key.chars() {
            match char {
                'a'..='z' if self.capitalised && name.is_empty() => name.push(char.to_ascii_uppercase()),
                'a'..='z' | 'A'..='Z' | '_' => name.push(char),
                '0'..='9' | '-' | '.' if !name.is_empty() => name.push(char),
                '\0'..='\u{ffff}' => name.push_str(&format!("_x{:04X}_", u32::from(char))),
                _ => name.push_str(&format!("_x{:08X}_", u32::from(char))),
            }
        }
        if name.is_empty() { "_".into() } else { name }
    }
}

/// Escapes text and attribute values. Characters that XML 1.0 cannot hold become U+FFFD.
pub(super) fn escape(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for char in text.chars() {
        match char {
            '&' => out.push_str("&amp;"),
            '<' => out.push_str("&lt;"),
            '>' => out.push_str("&gt;"),
            '"' => out.push_str("&quot;"),
            '\r' => out.push_str("&#13;"),
            '\t' | '\n' => out.push(char),
            '\0'..' ' | '\u{fffe}' | '\u{ffff}' => out.push(char::REPLACEMENT_CHARACTER),
            _ => out.push(char),
        }
    }
    out
}

/// The members of a JSON object, in the order in which they were written.
fn members_of(json: &str) -> Option<Vec<(String, &RawValue)>> {
    struct InOrder;

    impl<'a> Visitor<'a> for InOrder {
        type Value = Vec<(String, &'a RawValue)>;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("an object")
        }

        fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Self::Value, A::Error> {
            std::iter::from_fn(|| map.next_entry().transpose()).collect()
        }
    }
    serde_json::Deserializer::from_str(json).deserialize_map(InOrder).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn members(json: &str) -> String {
        let mut xml = Xml { out: String::new(), capitalised: false };
        xml.members(json);
        xml.finish()
    }

    #[test]
    fn any_json_becomes_well_formed_elements() {
        assert_eq!(
            members(r#"{"z":1.10,"a b":["<\u0000",[1]],"1":null,"":{"ok":true}}"#),
            "<z>1.10</z><a_x0020_b>&lt;\u{fffd}</a_x0020_b><a_x0020_b><a_x0020_b>1</a_x0020_b></a_x0020_b>\
             <_x0031_/><_><ok>true</ok></_>"
        );
    }

    #[test]
    fn deep_or_swelling_values_stay_json() {
        let deep = format!(r#"{{"a":{}{}}}"#, "[".repeat(5000), "]".repeat(5000));
        assert!(members(&deep).contains("<a>[[["));
        let swelling = format!(r#"{{"data":{{"{}":[{}0]}}}}"#, "n".repeat(5000), "0,".repeat(5000));
        assert!(members(&swelling).len() < 2 * swelling.len());
    }
}
