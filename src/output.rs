//! What commands print: results on standard output, as tables or JSON, and remarks on standard error.

use std::fmt::Display;
use std::io::{self, Write};

use anyhow::Result;
use serde::Serialize;
use serde_json::Value;
use serde_json::value::RawValue;
use unicode_width::UnicodeWidthStr;

const WIDEST_CELL: usize = 200;

/// The fields of each item that a table shows. Their names are its headings.
pub type Columns = &'static [&'static str];

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    /// The result of an action: `value` for scripts, `sentence` for people.
    pub fn result(self, value: &impl Serialize, sentence: impl Display) -> Result<()> {
        if self.json { line(serde_json::to_string(value)?) } else { line(printable(&sentence.to_string())) }
    }

    /// Prints one resource, one field per line, with the `first` fields ahead of the rest.
    pub fn record(self, value: &Value, first: &[&str]) -> Result<()> {
        let Some(fields) = value.as_object().filter(|_| !self.json) else { return line(value) };
        let mut fields: Vec<_> = fields.iter().filter(|(_, value)| !cell(value).is_empty()).collect();
        fields.sort_by_key(|(name, _)| first.iter().position(|known| known == name).unwrap_or(usize::MAX));
        let rows: Vec<_> =
            fields.into_iter().map(|(name, value)| vec![printable(name), cell(value)]).collect();
        line(align(&rows))
    }

    /// Like [`Self::record`], but prints only the named fields.
    pub fn some_fields(self, value: &Value, names: &[&str]) -> Result<()> {
        self.record(&names.iter().map(|name| (*name, value[name].clone())).collect(), names)
    }

    /// Prints a list. `when_empty` tells the user what to do if there are no items.
    pub fn table(self, items: &[Value], columns: Columns, when_empty: &str) -> Result<()> {
        if self.json {
            return line(serde_json::to_string(items)?);
        }
        if items.is_empty() {
            remark(when_empty);
            return Ok(());
        }
        let mut rows = vec![columns.iter().map(|name| name.to_uppercase().replace('_', " ")).collect()];
        let dash = |text: String| if text.is_empty() { "-".into() } else { text };
        rows.extend(
            items.iter().map(|item| columns.iter().map(|name| dash(shortened(cell(&item[name])))).collect()),
        );
        line(align(&rows))
    }

    /// Prints a message, with its data as it was published. `via` is a label for how it arrived.
    pub fn envelope(self, envelope: &str, via: &str) -> Result<()> {
        if self.json {
            return line(one_line(envelope));
        }
        #[derive(serde::Deserialize)]
        struct Shown<'a> {
            topic: String,
            position: Option<u64>,
            #[serde(rename = "type")]
            kind: String,
            timestamp: String,
            subject: Option<String>,
            #[serde(borrow)]
            data: Option<&'a RawValue>,
            data_base64: Option<String>,
        }
        let Shown { topic, position, kind, timestamp, subject, data, data_base64 } =
            serde_json::from_str(envelope)?;
        let data = match (data, data_base64) {
            (Some(data), _) => serde_json::from_str(data.get()).unwrap_or_else(|_| one_line(data.get())),
            (None, Some(encoded)) => {
                format!("(binary, {} bytes)", encoded.trim_end_matches('=').len() * 3 / 4)
            }
            (None, None) => "null".into(),
        };
        let position = position.map(|position| format!(" #{position}")).unwrap_or_default();
        let subject = subject.map(|subject| format!("{subject}: ")).unwrap_or_default();
        line(printable(&format!("{timestamp} {via}{topic}{position} {kind}  {subject}{data}")))
    }

    /// Prints a remark, unless the output is JSON.
    pub fn hint(self, text: impl Display) {
        if !self.json {
            remark(text);
        }
    }
}

/// Unlike `println!`, this does not panic when the reader has gone.
pub fn line(text: impl Display) -> Result<()> {
    Ok(io::stdout().lock().write_all(format!("{text}\n").as_bytes())?)
}

pub fn remark(text: impl Display) {
    // A failure to write to standard error cannot be reported anywhere.
    io::stderr().write_all(format!("{}\n", printable(&text.to_string())).as_bytes()).ok();
}

/// Escapes control characters, so that untrusted text cannot control the terminal or fake a line of output.
pub fn printable(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            escaped.extend(c.escape_default());
        } else {
            escaped.push(c);
        }
    }
    escaped
}

/// `count` and the noun, in the singular or the plural.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A field as plain text. It is empty for null, and for an empty list or object.
pub fn text_of(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Number(number) => number.to_string().trim_end_matches(".0").into(),
        Value::Array(items) => items.iter().map(text_of).collect::<Vec<_>>().join(", "),
        Value::Object(fields) if fields.is_empty() => String::new(),
        other => other.to_string(),
    }
}

fn cell(value: &Value) -> String {
    printable(&text_of(value))
}

/// Cuts a long cell, so that it does not widen every row. `--json` prints the full text.
fn shortened(text: String) -> String {
    match text.char_indices().nth(WIDEST_CELL) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text,
    }
}

/// In JSON a line break can only be between tokens, so removing it changes no value.
fn one_line(json: &str) -> String {
    json.split(['\n', '\r']).map(|part| part.trim_matches([' ', '\t'])).collect()
}

fn align(rows: &[Vec<String>]) -> String {
    let columns = rows.first().map_or(0, Vec::len);
    let widths: Vec<_> =
        (0..columns).map(|i| rows.iter().map(|row| row[i].width()).max().unwrap_or(0)).collect();
    let padded = |row: &Vec<String>| {
        let cells =
            row.iter().zip(&widths).map(|(cell, width)| cell.clone() + &" ".repeat(width + 2 - cell.width()));
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(padded).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_in_any_script() {
        let rows = [vec!["通知".to_owned(), "1".into()], vec!["é".into(), "2".into()]];
        assert_eq!(align(&rows), "通知  1\né     2");
    }

    #[test]
    fn json_on_one_line_keeps_its_values() {
        assert_eq!(one_line("{\r\n  \"a b \": 1.10,\n\t\"c\": \" \\n\"\n}"), r#"{"a b ": 1.10,"c": " \n"}"#);
    }
}
