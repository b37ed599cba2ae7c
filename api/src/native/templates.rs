//! Message templates.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use belfry_broker::{Mode, Template, TemplateName, Variant};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use super::extract::{Auth, Input, Parameter, Path, Query};
use super::page::{List, list_query};
use super::problem::Result;
use super::value::{Time, VariantWord, created_if};
use crate::http::App;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(list_templates)).routes(routes!(put_template, get_template, delete_template))
}

impl Parameter for TemplateName {
    const NAME: &str = "template";
}

impl Parameter for Variant {
    const NAME: &str = "variant";
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct TemplateContent {
    /// Up to 256 KiB of text, in which `{name}` is a variable.
    content: String,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Template)]
struct TemplateView {
    name: String,
    #[schema(value_type = VariantWord)]
    variant: Variant,
    content: String,
    /// In order of first use.
    variables: Vec<String>,
    created_at: Time,
    updated_at: Time,
}

impl From<Template> for TemplateView {
    fn from(Template { name, variant, text, created_at, updated_at, .. }: Template) -> Self {
        Self {
            name,
            variant,
            content: text.as_str().into(),
            variables: text.variables().into_iter().map(Into::into).collect(),
            created_at: Time(created_at),
            updated_at: Time(updated_at),
        }
    }
}

/// Make or change one variant of a template
#[utoipa::path(put, path = "/api/v1/templates/{template}/{variant}", tag = "Templates",
    request_body = TemplateContent,
    responses(
        (status = 201, description = "Made", body = TemplateView),
        (status = 200, description = "Changed", body = TemplateView)))]
async fn put_template(
    State(app): State<Arc<App>>,
    Auth(caller): Auth,
    Path(name): Path<TemplateName>,
    Path(variant): Path<Variant>,
    Input(request): Input<TemplateContent>,
) -> Result<(StatusCode, Json<TemplateView>)> {
    let put = app.broker.put_template(&caller, &name, variant, request.content.parse()?, Mode::Upsert);
    let (template, new) = put.await?;
    Ok((created_if(new), Json(template.into())))
}

list_query!(TemplateQuery {
    /// Only the variants of this template.
    name: Option<String>,
});

/// List templates
#[utoipa::path(get, path = "/api/v1/templates", tag = "Templates", params(TemplateQuery),
    responses((status = 200, description = "A page, by name and variant", body = List<TemplateView>)))]
async fn list_templates(
    State(app): State<Arc<App>>,
    Auth(caller): Auth,
    Query(query): Query<TemplateQuery>,
) -> Result<Json<List<TemplateView>>> {
    let name = query.name.as_deref().map(str::parse).transpose()?;
    let mut templates = app.broker.templates(&caller, name.as_ref()).await?;
    let sort_key = |template: &Template| format!("{} {}", template.name, template.variant);
    templates.sort_by_cached_key(sort_key);
    Ok(Json(query.page().of_all(templates, sort_key)?.map(Into::into)))
}

/// Get one variant of a template
#[utoipa::path(get, path = "/api/v1/templates/{template}/{variant}", tag = "Templates",
    responses((status = 200, description = "The template", body = TemplateView)))]
async fn get_template(
    State(app): State<Arc<App>>,
    Auth(caller): Auth,
    Path(name): Path<TemplateName>,
    Path(variant): Path<Variant>,
) -> Result<Json<TemplateView>> {
    Ok(Json(app.broker.template(&caller, &name, variant).await?.into()))
}

/// Delete one variant of a template
#[utoipa::path(delete, path = "/api/v1/templates/{template}/{variant}", tag = "Templates",
    responses((status = 204, description = "Deleted")))]
async fn delete_template(
    State(app): State<Arc<App>>,
    Auth(caller): Auth,
    Path(name): Path<TemplateName>,
    Path(variant): Path<Variant>,
) -> Result<StatusCode> {
    app.broker.delete_template(&caller, &app.broker.template(&caller, &name, variant).await?).await?;
    Ok(StatusCode::NO_CONTENT)
}
