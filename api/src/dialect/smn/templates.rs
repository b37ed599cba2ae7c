//! Message templates. SMN's "protocol" is what the broker calls a variant.

use axum::response::Response;
use belfry_broker::{Code, Mode, Template, TemplateName, TemplateText, Variant};
use belfry_delivery::format::smn::spell_time;
use serde::Deserialize;
use serde_json::{Value, json};

use super::call::Call;
use super::refusal::{Reason, Refusal, Result};

#[derive(Deserialize)]
struct Input {
    message_template_name: Option<String>,
    protocol: Option<String>,
    content: Option<String>,
}

pub(super) fn parse_name(name: &str) -> Result<TemplateName> {
    name.parse().map_err(|error| Reason::TemplateName.of(error))
}

fn parse_protocol(protocol: &str) -> Result<Variant> {
    let variant = protocol.parse().ok().filter(|variant| *variant != Variant::EmailHtml);
    variant.ok_or_else(|| Reason::Protocol.because("`protocol` must be default, http, https, email or sms."))
}

fn parse_content(content: Option<String>) -> Result<TemplateText> {
    content.unwrap_or_default().parse().map_err(Refusal::mapping(&[
        (Code::InvalidValue, Reason::TemplateContent),
        (Code::TooLarge, Reason::TooManyVariables),
    ]))
}

fn describe(template: &Template) -> Value {
    json!({
        "message_template_id": template.id,
        "message_template_name": template.name,
        "protocol": template.variant,
        "tag_names": template.text.variables(),
        "create_time": spell_time(template.created_at),
        "update_time": spell_time(template.updated_at),
    })
}

async fn find(call: &Call) -> Result<Template> {
    let mut id = [0; 16];
    let well_formed = hex::decode_to_slice(call.segment("id").unwrap_or_default(), &mut id).is_ok();
    Reason::TemplateId.unless(well_formed, "A template's id is 32 hex digits.")?;
    Ok(call.app.broker.template_by_id(&call.caller, u128::from_be_bytes(id)).await?)
}

pub(super) async fn create(call: Call) -> Result<Response> {
    let Input { message_template_name, protocol, content } = call.json()?;
    let name = parse_name(&message_template_name.unwrap_or_default())?;
    let protocol = protocol.filter(|protocol| !protocol.is_empty());
    let variant = protocol.as_deref().map_or(Ok(Variant::Default), parse_protocol)?;
    let put =
        call.app.broker.put_template(&call.caller, &name, variant, parse_content(content)?, Mode::CreateOnly);
    let overrides =
        [(Code::AlreadyExists, Reason::TemplateExists), (Code::QuotaExceeded, Reason::TemplateQuota)];
    let (template, new) = put.await.map_err(Refusal::mapping(&overrides))?;
    call.reply_created_if(new, json!({"message_template_id": template.id}))
}

pub(super) async fn list(call: Call) -> Result<Response> {
    let wanted = call.query.get("protocol").map(parse_protocol).transpose()?;
    let mut found = call.app.broker.templates(&call.caller, None).await?;
    found.retain(|template| {
        wanted.map_or(template.variant != Variant::EmailHtml, |wanted| wanted == template.variant)
            && call.query.is("message_template_name", &template.name)
    });
    let page: Vec<_> = call.query.page(&found)?.iter().map(describe).collect();
    call.reply(json!({"message_template_count": found.len(), "message_templates": page}))
}

pub(super) async fn show(call: Call) -> Result<Response> {
    let template = find(&call).await?;
    let mut described = describe(&template);
    described["content"] = template.text.as_str().into();
    call.reply(described)
}

pub(super) async fn update(call: Call) -> Result<Response> {
    let Template { name, variant, .. } = find(&call).await?;
    let text = parse_content(call.json::<Input>()?.content)?;
    call.app.broker.put_template(&call.caller, &name.parse()?, variant, text, Mode::Upsert).await?;
    call.reply(json!({}))
}

pub(super) async fn delete(call: Call) -> Result<Response> {
    call.app.broker.delete_template(&call.caller, &find(&call).await?).await?;
    call.reply(json!({}))
}
