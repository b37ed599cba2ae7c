//! A message as a Kurrent event, at each level of `embed`.

use std::borrow::Cow;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use belfry_broker::{Content, Data, Message};
use serde::Serialize;
use serde_json::value::RawValue;
use uuid::Uuid;

use super::links::{Record, Resolved};
use super::media::to_json;
use super::request::{Request, Urls};

/// The key in a message's metadata that holds the event's metadata, as text.
pub(super) const METADATA_KEY: &str = "kurrent";
pub(super) const AUTHOR: Author = Author { name: "Kurrent" };

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Embed {
    None,
    Content,
    Rich,
    Body,
    Pretty,
    TryHarder,
}

impl Embed {
    pub fn of(request: &Request) -> Self {
        match &*request.query("embed").unwrap_or_default().to_ascii_lowercase() {
            "content" => Self::Content,
            "rich" => Self::Rich,
            "body" => Self::Body,
            "pretty" | "prettybody" => Self::Pretty,
            "tryharder" => Self::TryHarder,
            _ => Self::None,
        }
    }
}

/// The publisher's id, if it is a UUID in the form that appends store, which makes it unique in the
/// stream. Otherwise, the message's own id.
pub(super) fn event_id(message: &Message) -> Uuid {
    let is_canonical = |id: &&str| id.len() == 36 && !id.bytes().any(|byte| byte.is_ascii_uppercase());
    let own = message.content.publisher_id.as_deref().filter(is_canonical);
    own.and_then(|id| Uuid::try_parse(id).ok()).unwrap_or(Uuid::from_u128(message.id.0))
}

#[derive(Serialize)]
pub(super) struct Author {
    pub name: &'static str,
}

#[derive(Serialize)]
pub(super) struct Link {
    pub uri: String,
    pub relation: &'static str,
    r#type: (),
}

impl Link {
    pub fn new(relation: &'static str, uri: String) -> Self {
        Self { uri, relation, r#type: () }
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Entry<'a> {
    #[serde(flatten)]
    pub rich: Option<Rich<'a>>,
    pub title: String,
    pub id: String,
    pub updated: String,
    author: Author,
    pub summary: &'a str,
    pub retry_count: Option<u32>,
    pub content: Option<Event<'a>>,
    pub links: Vec<Link>,
}

impl<'a> Entry<'a> {
    /// A resolved link keeps its own time and summary, and is otherwise its target.
    pub fn new(urls: &Urls, resolved: &'a Resolved, embed: Embed) -> Self {
        let (event, original) = (&resolved.event, resolved.original());
        let (stream, number) = (&event.stream, event.message.position);
        let url = format!("{}/{number}", urls.stream(stream));
        let has_content = embed == Embed::Content && matches!(event.content().data(), Data::Json(_));
        Self {
            rich: (embed >= Embed::Rich).then(|| Rich::new(resolved, embed)),
            title: format!("{number}@{stream}"),
            updated: original.message.published_at.to_string(),
            author: AUTHOR,
            summary: &original.content().kind,
            retry_count: None,
            content: has_content.then(|| Event::new(event)),
            links: ["edit", "alternate"].map(|relation| Link::new(relation, url.clone())).into(),
            id: url,
        }
    }
}

/// An event with its data and metadata as JSON values.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Event<'a> {
    event_stream_id: &'a str,
    event_number: u64,
    event_type: &'a str,
    event_id: String,
    data: Embedded<'a>,
    metadata: Embedded<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    data_encoding: Option<&'static str>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Embedded<'a> {
    Json(Box<RawValue>),
    Text(Cow<'a, str>),
}

impl<'a> Embedded<'a> {
    fn new(text: Cow<'a, str>, is_json: bool) -> Self {
        let json = is_json.then(|| RawValue::from_string(text.to_string()).ok()).flatten();
        json.map_or(Self::Text(text), Self::Json)
    }
}

impl<'a> Event<'a> {
    pub fn new(record: &'a Record) -> Self {
        let (stream, message, content) = (&*record.stream, &*record.message, record.content());
        let (data, data_encoding) = data_as_text(content);
        let metadata = metadata(content).unwrap_or_default();
        let metadata_is_json = as_structure(&metadata).is_some();
        Self {
            event_stream_id: stream,
            event_number: message.position,
            event_type: &content.kind,
            event_id: event_id(message).to_string(),
            data: Embedded::new(data, matches!(content.data(), Data::Json(_))),
            metadata: Embedded::new(metadata, metadata_is_json),
            data_encoding,
        }
    }
}

/// The fields that `embed=rich` and higher levels add to an entry. Data and metadata are strings here.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Rich<'a> {
    event_id: String,
    event_type: &'a str,
    event_number: u64,
    data: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    data_encoding: Option<&'static str>,
    meta_data: Option<Cow<'a, str>>,
    link_meta_data: Option<Cow<'a, str>>,
    stream_id: &'a str,
    is_json: bool,
    is_meta_data: bool,
    is_link_meta_data: bool,
    is_redacted: bool,
    pub position_event_number: u64,
    pub position_stream_id: &'a str,
}

impl<'a> Rich<'a> {
    fn new(resolved: &'a Resolved, embed: Embed) -> Self {
        let (event, original) = (&resolved.event, resolved.original());
        let (message, content) = (&*event.message, event.content());
        let is_json = match content.data() {
            Data::Json(_) => true,
            Data::Text(text) if embed == Embed::TryHarder => {
                as_structure(text).is_some_and(|json| json.get().starts_with('{'))
            }
            Data::Text(_) | Data::Binary(_) => false,
        };
        let shown = |text: Cow<'a, str>| match as_structure(&text).filter(|_| embed >= Embed::Pretty) {
            Some(json) => indent(json.get()).map_or(text, Cow::Owned),
            None => text,
        };
        let (data, data_encoding) = match embed {
            Embed::TryHarder => Some(data_as_text(content)),
            Embed::Body | Embed::Pretty if is_json => Some(data_as_text(content)),
            _ => None,
        }
        .unzip();
        let metadata_of = |content| metadata(content).filter(|_| embed >= Embed::Body).map(shown);
        let meta_data = metadata_of(content);
        let link_meta_data = resolved.link.as_ref().and_then(|link| metadata_of(link.content()));
        Self {
            event_id: event_id(message).to_string(),
            event_type: &content.kind,
            event_number: message.position,
            data: data.map(|data| if is_json { shown(data) } else { data }),
            data_encoding: data_encoding.flatten(),
            is_meta_data: meta_data.is_some(),
            meta_data,
            is_link_meta_data: link_meta_data.is_some(),
            link_meta_data,
            stream_id: &event.stream,
            is_json,
            is_redacted: false,
            position_event_number: original.message.position,
            position_stream_id: &original.stream,
        }
    }
}

/// The data, and the name of its encoding if it is binary.
fn data_as_text(content: &Content) -> (Cow<'_, str>, Option<&'static str>) {
    match content.data() {
        Data::Json(text) | Data::Text(text) => (text.into(), None),
        Data::Binary(bytes) => (BASE64_STANDARD.encode(bytes).into(), Some("base64")),
    }
}

/// A message from another API shows its attributes as metadata.
fn metadata(content: &Content) -> Option<Cow<'_, str>> {
    let own = content.metadata.get(METADATA_KEY).and_then(|own| own.as_str()).map(Cow::Borrowed);
    own.or_else(|| (!content.attributes.is_empty()).then(|| to_json(&content.attributes).into()))
}

/// Returns `text` as JSON if it is an object or an array.
pub(super) fn as_structure(text: &str) -> Option<&RawValue> {
    // JSON that is nested too deeply stays text. Otherwise no consumer could parse the feed that holds it.
    crate::http::json_text(text.as_bytes()).ok()?;
    serde_json::from_str::<&RawValue>(text).ok().filter(|json| json.get().starts_with(['{', '[']))
}

/// Changes only white space, so numbers and the order of keys stay as published. Returns `None` if deep
/// nesting would make the text much larger.
fn indent(json: &str) -> Option<String> {
    let (mut out, mut depth, mut in_string) = (String::new(), 0_usize, false);
    let mut chars = json.chars();
    let new_line = |out: &mut String, depth: usize| out.extend(["\n", &"  ".repeat(depth)]);
    // Whether the last character opened an object or an array.
    let mut opened = false;
    while let Some(char) = chars.next() {
        if !in_string && char.is_ascii_whitespace() {
            continue;
        }
        let closes = !in_string && matches!(char, '}' | ']');
        depth = depth.saturating_sub(closes.into());
        if std::mem::take(&mut opened) != closes {
            new_line(&mut out, depth);
        }
        out.push(char);
        match (in_string, char) {
            (_, '"') => in_string = !in_string,
            (true, '\\') => out.extend(chars.next()),
            (false, '{' | '[') => (opened, depth) = (true, depth + 1),
            (false, ',') => new_line(&mut out, depth),
            (false, ':') => out.push(' '),
            _ => {}
        }
        if out.len() > 4 * json.len() + 4096 {
            return None;
        }
    }
    Some(out)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn indenting_changes_only_the_white_space_between_values() {
        let indented = indent(r#"{"z":1.10, "a":[ ],"s":"{ \",:","b":[{}]}"#).unwrap();
        assert_eq!(
            indented,
            "{\n  \"z\": 1.10,\n  \"a\": [],\n  \"s\": \"{ \\\",:\",\n  \"b\": [\n    {}\n  ]\n}"
        );
        assert_eq!(indent(&format!("{}{}", "[".repeat(1000), "]".repeat(1000))), None);
    }
}
