//! Text in which `{{.channel.NAME}}` stands for a named group of a channel's pattern.

use regex::{Captures, Regex};

pub(super) struct Template {
    /// Each piece is literal text, and the name of the group that follows it.
    pieces: Vec<(String, String)>,
    tail: String,
}

impl Template {
    /// The error does not quote the text, which may be a secret.
    pub fn new(mut text: &str, pattern: &Regex) -> Result<Self, String> {
        let mut pieces = Vec::new();
        while let Some((before, rest)) = text.split_once("{{") {
            let (name, after) = (rest.split_once("}}"))
                .and_then(|(inside, after)| Some((inside.trim().strip_prefix(".channel.")?, after)))
                .ok_or("a placeholder must have the form {{.channel.NAME}}")?;
            if !pattern.capture_names().any(|group| group == Some(name)) {
                return Err(format!("the pattern has no group named `{name}`"));
            }
            pieces.push((before.into(), name.into()));
            text = after;
        }
        Ok(Self { pieces, tail: text.into() })
    }

    pub fn fill(&self, groups: &Captures) -> String {
        self.fill_with(|name| groups.name(name).map_or("", |found| found.as_str()))
    }

    pub fn fill_with<'a>(&'a self, group: impl Fn(&str) -> &'a str) -> String {
        self.pieces.iter().flat_map(|(text, name)| [text, group(name)]).chain([&*self.tail]).collect()
    }
}
