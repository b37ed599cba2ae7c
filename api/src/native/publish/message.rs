//! A message as a publisher writes it.

use std::collections::BTreeMap;

use belfry_broker::{Code, Content, Result};
use serde::Deserialize;
use serde_json::value::RawValue;
use utoipa::ToSchema;

use crate::http::parse_messages;
use crate::native::problem::Problem;
use crate::native::value::{Object, Seconds, Strings};

const MAX_BATCH: usize = 1000;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewMessage<'a> {
    /// `message` by default. Types that start with `belfry.` are Belfry's own.
    r#type: Option<String>,
    subject: Option<String>,
    /// Any JSON value, of up to 1 MiB. It arrives byte for byte.
    #[serde(borrow)]
    #[schema(value_type = serde_json::Value)]
    data: &'a RawValue,
    /// Up to 100, for filters.
    attributes: Option<BTreeMap<String, Strings>>,
    #[schema(value_type = Option<Variants>)]
    variants: Option<Object<Variants>>,
    /// It is not sent once this long has passed.
    ttl: Option<Seconds>,
    /// Does for this message what the `Idempotency-Key` header does.
    idempotency_key: Option<String>,
}

/// What people are shown instead of the data.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Variants {
    email: Option<String>,
    email_html: Option<String>,
    sms: Option<String>,
}

impl From<NewMessage<'_>> for Content {
    fn from(new: NewMessage) -> Self {
        let mut content = Self::json(new.data);
        content.kind = new.r#type.unwrap_or(content.kind);
        content.subject = new.subject;
        content.attributes.extend(new.attributes.into_iter().flatten().map(|(name, all)| (name, all.into())));
        if let Some(Object(Variants { email, email_html, sms })) = new.variants {
            let variants = [("email", email), ("email_html", email_html), ("sms", sms)];
            content
                .variants
                .extend(variants.into_iter().filter_map(|(name, text)| Some((name.into(), text?))));
        }
        content.ttl = new.ttl.map(Into::into);
        content.publisher_id = new.idempotency_key;
        content
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Batch<'a> {
    // These stay unparsed until they have been counted. A body of tiny messages would grow fiftyfold if
    // it were parsed.
    #[serde(borrow)]
    #[schema(value_type = Vec<NewMessage>, min_items = 1, max_items = 1000)]
    messages: Vec<&'a RawValue>,
}

impl Batch<'_> {
    pub fn into_contents(self) -> Result<Vec<Content>, Problem> {
        each_of(&self.messages, |text| Ok(parse_messages::<Object<NewMessage>>(text, 1)?.0.into()))
    }
}

/// Parses the items of a batch. An error says which is at fault.
pub(super) fn each_of(
    items: &[&RawValue],
    parse: impl Fn(&str) -> Result<Content, Problem>,
) -> Result<Vec<Content>, Problem> {
    if items.len() > MAX_BATCH {
        return Err(Code::TooLarge.because("A batch may have at most 1,000 messages.").into());
    }
    let parsed = items.iter().map(|item| parse(item.get())).enumerate();
    parsed
        .map(|(index, item)| item.map_err(|problem| problem.within(&format!("messages[{index}]"))))
        .collect()
}
