//! Message templates. They belong to a project, and those of one name make up one message: the
//! `default` variant becomes its data, and the others become its variants.

mod text;

use std::borrow::Cow;
use std::collections::BTreeMap;

use belfry_entity::template::Model;

pub use text::{TemplateName, TemplateText};

use super::word::words;
use crate::model::{Code, Error, Result, Timestamp};

words!(
    /// Which kind of recipient a template's text is for.
    Variant, "variant" {
        Default = "default",
        Email = "email",
        EmailHtml = "email_html",
        Sms = "sms",
        Http = "http",
        Https = "https",
    }
);

#[derive(Clone, Debug)]
pub struct Template {
    /// 32 hex digits.
    pub id: String,
    pub name: String,
    pub variant: Variant,
    pub text: TemplateText,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
}

/// What becomes of a variable that is given no value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unfilled {
    Refuse,
    Empty,
}

impl Template {
    pub(crate) fn from_row(row: Model) -> Result<Self> {
        Ok(Self {
            id: row.id,
            name: row.name,
            variant: row.variant.parse().map_err(|_| Error::damaged("template"))?,
            text: TemplateText(row.content),
            created_at: Timestamp::from_micros(row.created_at),
            updated_at: Timestamp::from_micros(row.updated_at),
        })
    }

    pub(crate) fn not_found() -> Error {
        Code::TemplateNotFound.because("There is no such template.")
    }

    pub(crate) fn fill(&self, values: &BTreeMap<String, String>, unfilled: Unfilled) -> Result<String> {
        self.text.fill(|name| match values.get(name) {
            Some(value) if self.variant == Variant::EmailHtml => Ok(escape_html(value).into()),
            Some(value) => Ok(Cow::Borrowed(value)),
            None if unfilled == Unfilled::Empty => Ok("".into()),
            None => Err(Error::invalid(format!("The template needs a value for `{name}`."))),
        })
    }
}

fn escape_html(text: &str) -> String {
    let entities = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")];
    entities.iter().fold(text.to_owned(), |text, (character, entity)| text.replace(*character, entity))
}
