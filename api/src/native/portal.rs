//! Links that let a customer manage one owner's subscriptions in a browser.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use belfry_broker::{Error, Filter, Role};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use super::extract::{Auth, Input};
use super::filter::{NewFilter, patterns};
use super::problem::Result;
use super::value::{Object, Seconds, Time};
use crate::http::App;
use crate::http::session::{Portal, open_portal};

const DEFAULT_LIFETIME: Duration = Duration::from_secs(3600);
const MAX_LIFETIME: Duration = Duration::from_secs(86_400);
const MAX_FILTER_BYTES: usize = 4096;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(create_portal_link))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewPortalLink {
    /// Whose subscriptions it manages.
    owner: String,
    /// The topics that it is confined to, and may subscribe to. Without them it adds no subscriptions.
    topics: Option<Vec<String>>,
    /// Added to every subscription that it makes. By default, the key's own.
    #[schema(value_type = Option<NewFilter>)]
    filter: Option<Object<NewFilter>>,
    /// An hour by default, and a day at most.
    expires_in: Option<Seconds>,
}

#[derive(Serialize, ToSchema)]
struct PortalLink {
    url: String,
    owner: String,
    expires_at: Time,
}

/// Make a portal link
///
/// Whoever opens it can manage this owner's subscriptions, and sees nothing else. It is no wider than
/// the key that makes it, and ends when that key is deleted.
#[utoipa::path(post, path = "/api/v1/portal-links", tag = "Keys", request_body = NewPortalLink,
    responses((status = 201, description = "The link", body = PortalLink)))]
async fn create_portal_link(
    State(app): State<Arc<App>>,
    Auth(caller): Auth,
    Input(new): Input<NewPortalLink>,
) -> Result<(StatusCode, Json<PortalLink>)> {
    caller.require(Role::Subscribe)?;
    let lifetime = new.expires_in.map_or(DEFAULT_LIFETIME, Into::into);
    if lifetime.is_zero() || lifetime > MAX_LIFETIME {
        return Err(Error::invalid("`expires_in` must be above 0 and at most one day.").into());
    }
    let NewPortalLink { owner, topics, filter, .. } = new;
    let (may_subscribe, filter) = (topics.is_some(), filter.map(|Object(filter)| Filter::from(filter)));
    if serde_json::to_vec(&filter).map_err(Error::from)?.len() > MAX_FILTER_BYTES {
        return Err(Error::invalid("A link's `filter` may be at most 4 KiB.").into());
    }
    let rights = caller.delegate(&owner, topics.map(patterns), filter)?;
    let portal = Portal { owner: owner.clone(), rights, may_subscribe };
    let (url, end) = open_portal(&app, &caller, portal, lifetime).await?;
    Ok((StatusCode::CREATED, Json(PortalLink { url, owner, expires_at: Time(end) })))
}
