//! Helpers with which templates read the API's JSON. A path is a list of keys joined by dots. The empty
//! path is the value itself.

use belfry_broker::Timestamp;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'-');

/// Percent-encodes one path segment or one query value.
pub(super) fn encode(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

pub(super) trait Show {
    fn at(&self, path: &str) -> &Value;

    /// The value as text. Null is empty, and a list is joined by commas.
    fn text(&self, path: &str) -> String {
        match self.at(path) {
            Value::Null => String::new(),
            Value::String(text) => text.clone(),
            Value::Array(items) => items.iter().map(|item| item.text("")).collect::<Vec<_>>().join(", "),
            other => other.to_string(),
        }
    }

    /// Whether the value is anything but null, false, zero or empty.
    fn has(&self, path: &str) -> bool {
        match self.at(path) {
            Value::Null => false,
            Value::Bool(set) => *set,
            Value::Number(number) => number.as_f64() != Some(0.0),
            Value::String(text) => !text.is_empty(),
            Value::Array(items) => !items.is_empty(),
            Value::Object(fields) => !fields.is_empty(),
        }
    }

    /// Whether the value is one of the space-separated `words`.
    fn among(&self, path: &str, words: &str) -> bool {
        words.split(' ').any(|word| self.at(path).as_str() == Some(word))
    }

    fn each(&self, path: &str) -> &[Value] {
        self.at(path).as_array().map_or(&[], Vec::as_slice)
    }

    fn url(&self, path: &str) -> String {
        encode(&self.text(path))
    }

    /// The display name of a subscription, or of a delivery to one.
    fn label(&self) -> String {
        let path = ["name", "endpoint", "subscription"].into_iter().find(|path| self.has(path));
        self.text(path.unwrap_or("id"))
    }

    /// A `<time>` element. It is made from the parsed time, so it is safe as HTML.
    fn time(&self, path: &str) -> String {
        self.text(path).parse::<Timestamp>().map_or_else(
            |_| String::new(),
            |time| format!(r#"<time datetime="{time}">{}</time>"#, time.to_datetime().format("%F %T UTC")),
        )
    }

    /// Formats a number of seconds, or a list of them, in the largest unit that fits.
    fn span(&self, path: &str) -> String {
        let Some(seconds) = self.at(path).as_f64() else {
            return self.each(path).iter().map(|item| item.span("")).collect::<Vec<_>>().join(", ");
        };
        let units = [(86_400.0, "d"), (3600.0, "h"), (60.0, "min"), (1.0, "s")];
        let (size, unit) = units.into_iter().find(|(size, _)| seconds >= *size).unwrap_or((0.001, "ms"));
        format!("{}\u{a0}{unit}", (seconds / size * 10.0).round() / 10.0)
    }
}

impl Show for Value {
    fn at(&self, path: &str) -> &Value {
        path.split('.').filter(|key| !key.is_empty()).fold(self, |value, key| &value[key])
    }
}
