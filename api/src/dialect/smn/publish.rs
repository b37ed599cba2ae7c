//! Publishing to a topic, and sending one SMS directly.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::response::Response;
use belfry_broker::{Attribute, Code, Content, Endpoint, Publish, Transport, Unfilled};
use belfry_delivery::format::NATIVE;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::call::{Call, number_text};
use super::filters::{PROTOCOL_ATTRIBUTE, check_attribute};
use super::refusal::{Reason, Refusal, Result};
use super::templates;

const MAX_MESSAGE_BYTES: usize = 256 << 10;
const DEFAULT_TTL: u64 = 3600;
const MAX_TTL: u64 = 604_800;

#[derive(Deserialize)]
struct Input {
    subject: Option<String>,
    message: Option<String>,
    message_structure: Option<String>,
    message_template_name: Option<String>,
    tags: Option<BTreeMap<String, String>>,
    time_to_live: Option<Value>,
    message_attributes: Option<Vec<AttributeInput>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
enum Kind {
    String,
    StringArray,
    Protocol,
}

#[derive(Deserialize)]
struct AttributeInput {
    name: Option<String>,
    #[serde(rename = "type")]
    kind: Kind,
    value: Attribute,
}

pub(super) async fn publish(call: Call) -> Result<Response> {
    let (topic, input) = (call.topic_name()?, call.json::<Input>()?);
    let given = |text: Option<String>| text.filter(|text| !text.is_empty());
    let mut content = match (given(input.message_structure), given(input.message_template_name)) {
        (Some(structure), _) => from_structure(&structure)?,
        (None, Some(name)) => from_template(&call, &name, &input.tags.unwrap_or_default()).await?,
        (None, None) => Content::text(parse_message(input.message)?),
    };
    content.subject = given(input.subject);
    let short = content.subject.as_ref().is_none_or(|subject| subject.len() <= 512);
    Reason::Subject.unless(short, "`subject` may have at most 512 bytes.")?;
    content.ttl = Some(parse_ttl(input.time_to_live)?);
    content.attributes = parse_attributes(input.message_attributes.unwrap_or_default())?;
    let publish = Publish { messages: vec![content], ..Publish::default() };
    let published = call.app.broker.publish(&call.caller, &topic, publish).await?;
    call.reply(json!({"message_id": published.first().map(|published| published.id.hex())}))
}

fn parse_message(message: Option<String>) -> Result<String> {
    message
        .filter(|message| (1..=MAX_MESSAGE_BYTES).contains(&message.len()))
        .ok_or_else(|| Reason::Message.because("`message` must have 1 byte to 256 KiB."))
}

fn from_structure(json: &str) -> Result<Content> {
    let refused = |why: &str| Reason::Structure.because(format!("`message_structure` {why}."));
    if json.len() > MAX_MESSAGE_BYTES {
        return Err(refused("may have at most 256 KiB"));
    }
    let mut texts: Map<String, Value> =
        serde_json::from_str(json).map_err(|_| refused("must be a string that holds a JSON object"))?;
    let mut take = |protocol: &str| match texts.remove(protocol) {
        Some(Value::String(text)) => Ok(Some(text).filter(|text| !text.is_empty())),
        Some(_) => Err(refused(&format!("must have a string for `{protocol}`"))),
        None => Ok(None),
    };
    let mut content = Content::text(take("default")?.ok_or_else(|| refused("needs a `default` text"))?);
    for protocol in ["http", "https", "email", "sms"] {
        content.variants.extend(take(protocol)?.map(|text| (protocol.into(), text)));
    }
    Ok(content)
}

async fn from_template(call: &Call, name: &str, tags: &BTreeMap<String, String>) -> Result<Content> {
    let fit = tags.keys().all(|name| name.chars().count() <= 21);
    Reason::Tag.unless(fit, "A tag's name may have at most 21 characters.")?;
    let name = templates::parse_name(name)?;
    let filled = call.app.broker.fill_template(&call.caller, &name, tags, Unfilled::Empty).await;
    filled.map_err(Refusal::mapping(&[
        (Code::WrongState, Reason::NoDefaultTemplate),
        (Code::InvalidValue, Reason::Tag),
    ]))
}

fn parse_ttl(input: Option<Value>) -> Result<Duration> {
    let seconds = number_text(input).map_or(Some(DEFAULT_TTL), |text| text.parse().ok());
    let seconds = seconds.filter(|seconds| (1..=MAX_TTL).contains(seconds));
    seconds
        .map(Duration::from_secs)
        .ok_or_else(|| Reason::BadRequest.because("`time_to_live` must be 1 to 604800 seconds."))
}

fn parse_attributes(input: Vec<AttributeInput>) -> Result<BTreeMap<String, Attribute>> {
    let mut attributes = BTreeMap::new();
    for AttributeInput { name, kind, value } in input {
        let name = name.unwrap_or_default();
        let (name, value) = match (kind, value.values()) {
            (Kind::Protocol, []) => return Err(Reason::BadRequest.because("A PROTOCOL attribute is empty.")),
            (Kind::Protocol, protocols) => (PROTOCOL_ATTRIBUTE.into(), Attribute::Many(protocols.into())),
            (Kind::String, [one]) => {
                check_attribute(&name, value.values())?;
                (name, Attribute::One(one.clone()))
            }
            (Kind::String, _) => return Err(Reason::BadRequest.because("A STRING attribute has one value.")),
            (Kind::StringArray, values) => {
                check_attribute(&name, values)?;
                (name, Attribute::Many(values.into()))
            }
        };
        Reason::BadRequest
            .unless(attributes.insert(name, value).is_none(), "An attribute is given twice.")?;
    }
    Ok(attributes)
}

pub(super) async fn direct_sms(call: Call) -> Result<Response> {
    #[derive(Deserialize)]
    struct Input {
        endpoint: Option<String>,
        message: Option<String>,
    }
    let Input { endpoint, message } = call.json()?;
    let number = Endpoint::read(Transport::Sms, &endpoint.unwrap_or_default()).await;
    let number = number.map_err(|error| Reason::Endpoint.of(error))?;
    let sent =
        call.app.broker.send_direct_sms(&call.caller, NATIVE, number.as_str(), parse_message(message)?);
    let overrides = [(Code::WrongState, Reason::Forbidden), (Code::EndpointForbidden, Reason::Endpoint)];
    let id = sent.await.map_err(Refusal::mapping(&overrides))?;
    call.reply(json!({"message_id": id.hex()}))
}
