//! The probes, and what operators do: revoking tokens and changing what is logged.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::{FromRequestParts, State};
use axum::http::request::Parts;
use axum::http::{StatusCode, Uri};
use belfry_broker::{Caller, Code, DEFAULT_PROJECT, Error, Timestamp};
use serde_json::{Value, json};
use tracing::Level;

use super::Dsps;
use super::access::REVOKED;
use super::error::{Refusal, Result};
use crate::http::{App, Client, bearer, query_value};

const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
/// DSPS's log categories, and the modules that do the same work in Belfry.
const CATEGORIES: [(&str, &str); 6] = [
    ("*", ""),
    ("auth", "belfry_api::dialect::dsps::access"),
    ("http", "belfry_api"),
    ("outgoing-webhook", "belfry_delivery"),
    ("server", "belfry::serve"),
    ("storage", "belfry_broker"),
];

/// Extracts a request whose key is an admin key for every topic of the default project.
pub(super) struct Admin {
    app: Arc<App>,
    caller: Caller,
    uri: Uri,
}

impl FromRequestParts<Arc<App>> for Admin {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self> {
        let token = bearer(&parts.headers).ok_or(Refusal::NotAdmin)?;
        let caller =
            app.authenticate(Client::of(parts, app), token).await.map_err(|error| match error.code {
                Code::Unauthenticated => Refusal::NotAdmin,
                _ => error.into(),
            })?;
        let has_all_topics = caller.key().is_some_and(|key| key.rights.topics.is_none());
        if !(caller.is_admin() && has_all_topics && caller.project() == DEFAULT_PROJECT) {
            return Err(Refusal::NotAdmin);
        }
        Ok(Self { app: app.clone(), caller, uri: parts.uri.clone() })
    }
}

pub(super) async fn probe(State(app): State<Arc<App>>) -> Result<Json<Value>> {
    let checked = tokio::time::timeout(PROBE_TIMEOUT, app.broker.check_ready()).await;
    checked.map_err(|_| Error::unavailable("The database does not answer."))??;
    Ok(Json(json!({"storage": {"status": "ok"}})))
}

pub(super) async fn revoke(Admin { app, uri, .. }: Admin) -> Result<Json<Value>> {
    let id = query_value(&uri, "jti").ok_or(Refusal::Missing("jti"))?;
    let expiry = query_value(&uri, "exp").and_then(|text| text.parse::<i64>().ok());
    let leeway = app.dialect::<Dsps>().rules.longest_leeway().as_secs_f64().ceil() as i64;
    let seconds = expiry.ok_or(Refusal::Invalid("exp"))?.saturating_add(leeway);
    let until = Timestamp::from_micros(seconds.saturating_mul(1_000_000));
    // A repeat never shortens a revocation.
    let extend = |earlier: Option<Timestamp>| ((earlier < Some(until)).then_some((until, until)), ());
    app.broker.update_record(REVOKED, &id, extend).await?;
    Ok(Json(json!({"jti": id, "exp": seconds})))
}

/// The log is shared by all projects, so this requires the root key.
pub(super) async fn set_log_level(Admin { app, caller, uri }: Admin) -> Result<StatusCode> {
    if !caller.is_root() {
        return Err(Refusal::NotAdmin);
    }
    let category = query_value(&uri, "category").ok_or(Refusal::Missing("category"))?;
    let level = match query_value(&uri, "level").as_deref() {
        Some("DEBUG") => Level::DEBUG,
        Some("INFO") => Level::INFO,
        Some("WARN") => Level::WARN,
        Some("ERROR") => Level::ERROR,
        _ => return Err(Refusal::Invalid("level")),
    };
    let (_, module) =
        CATEGORIES.iter().find(|(name, _)| *name == category).ok_or(Refusal::Invalid("category"))?;
    (app.dialect::<Dsps>().set_log_level)(module, level)
        .map_err(|problem| Code::Internal.because(problem))?;
    Ok(StatusCode::NO_CONTENT)
}
