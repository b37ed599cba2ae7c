//! A template's name and text, and filling in its variables.

use std::borrow::Cow;
use std::ops::Deref;
use std::str::FromStr;

use crate::model::{Code, Error, Result};

const MAX_TEXT_BYTES: usize = 256 << 10;
const MAX_VARIABLE_LENGTH: usize = 21;
const MAX_DISTINCT_VARIABLES: usize = 90;
const MAX_VARIABLES: usize = 256;

/// Up to 64 letters, digits, `_` and `-`, starting with a letter or digit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TemplateName(String);

impl FromStr for TemplateName {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        if !is_word(name, b"_-", 64) {
            return Err(Error::invalid(
                "A template's name has 1 to 64 letters, digits, `_` or `-`, and starts with a letter or digit.",
            ));
        }
        Ok(Self(name.into()))
    }
}

impl Deref for TemplateName {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

fn is_word(text: &str, punctuation: &[u8], most: usize) -> bool {
    text.len() <= most
        && text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.bytes().all(|b| b.is_ascii_alphanumeric() || punctuation.contains(&b))
}

/// Text in which `{name}` is a variable. Any other brace is literal text, so JSON needs no escapes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TemplateText(pub(crate) String);

impl FromStr for TemplateText {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text.is_empty() || text.len() > MAX_TEXT_BYTES || text.contains('\0') {
            return Err(Error::invalid("A template's content has 1 byte to 256 KiB, and no NUL."));
        }
        let text = Self(text.into());
        if text.occurrences().count() > MAX_VARIABLES || text.variables().len() > MAX_DISTINCT_VARIABLES {
            return Err(
                Code::TooLarge.because("A template may have 90 different variables, in at most 256 places.")
            );
        }
        Ok(text)
    }
}

impl TemplateText {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Each once, in order of first use.
    pub fn variables(&self) -> Vec<&str> {
        let mut names = Vec::new();
        for (_, name) in self.occurrences() {
            if !names.contains(&name) {
                names.push(name);
            }
        }
        names
    }

    /// The offset of each variable's opening brace, and its name.
    fn occurrences(&self) -> impl Iterator<Item = (usize, &str)> {
        self.0.match_indices('{').filter_map(|(at, _)| {
            let rest = &self.0[at + 1..];
            let name = &rest[..rest.bytes().take(MAX_VARIABLE_LENGTH + 1).position(|b| b == b'}')?];
            is_word(name, b"._-", MAX_VARIABLE_LENGTH).then_some((at, name))
        })
    }

    /// One pass, so braces in a value are never taken for a variable.
    pub(crate) fn fill<'a>(&self, value_of: impl Fn(&str) -> Result<Cow<'a, str>>) -> Result<String> {
        let (mut filled, mut done) = (String::with_capacity(self.0.len()), 0);
        for (at, name) in self.occurrences() {
            filled.push_str(&self.0[done..at]);
            filled.push_str(&value_of(name)?);
            done = at + name.len() + 2;
        }
        filled.push_str(&self.0[done..]);
        Ok(filled)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_well_formed_names_are_variables() {
        let text: TemplateText =
            r#"{"é":{a}} {{b.c}} {a} {} {_x} {é} {0123456789012345678901} {"#.parse().unwrap();
        assert_eq!(text.variables(), ["a", "b.c"]);
        let filled = text.fill(|name| Ok(if name == "a" { "{b.c}" } else { "€" }.into())).unwrap();
        assert_eq!(filled, r#"{"é":{b.c}} {€} {b.c} {} {_x} {é} {0123456789012345678901} {"#);
    }

    #[test]
    fn variables_are_limited() {
        let distinct = |count| (0..count).map(|n| format!("{{v{n}}}")).collect::<String>();
        for (text, fits) in [
            (distinct(90), true),
            (distinct(91), false),
            ("{a}".repeat(256), true),
            ("{a}".repeat(257), false),
        ] {
            assert_eq!(text.parse::<TemplateText>().is_ok(), fits);
        }
    }
}
