//! Links that let a customer manage one owner's subscriptions in a browser.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use belfry_broker::{Code, Error, Key, Rights, Role};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use super::extract::{Auth, Input};
use super::filter::{NewFilter, patterns};
use super::problem::Result;
use super::value::{Object, Seconds, Time};
use crate::App;
use crate::console::{Portal, open_portal};

const USUAL_LIFETIME: Duration = Duration::from_secs(3600);
const LONGEST_LIFETIME: Duration = Duration::from_secs(86_400);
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

impl NewPortalLink {
    /// What the link may do, if that is no more than `maker` may.
    fn within(self, maker: &Key) -> Result<Portal, Error> {
        let is_name = |text: &String| (1..=255).contains(&text.len()) && !text.contains(char::is_control);
        let are_names = |all: &Vec<String>| (1..=100).contains(&all.len()) && all.iter().all(is_name);
        if !is_name(&self.owner) || !self.topics.as_ref().is_none_or(are_names) {
            return Err(Error::invalid(
                "`owner`, and each of 1 to 100 `topics`, must be 1 to 255 bytes without control characters.",
            ));
        }
        let held = &maker.rights;
        let mut rights = Rights { role: Role::Subscribe, name: None, rate_limit: None, ..held.clone() };
        if self.owner != maker.owner {
            // Another owner's subscriptions may carry messages that this key's filter keeps from it.
            if held.role != Role::Admin || !held.filter.is_empty() {
                return Err(Code::Forbidden
                    .because("A link for another owner takes an admin key that has no filter."));
            }
            rights.metadata = Default::default();
        }
        if self.topics.iter().flatten().any(|topic| !held.covers(topic)) {
            return Err(Code::Forbidden.because("A link cannot have wider `topics` than its key."));
        }
        if let Some(Object(filter)) = self.filter {
            if !held.filter.is_empty() {
                return Err(
                    Code::Forbidden.because("A key that has a filter passes it on. Leave `filter` out.")
                );
            }
            rights.filter = filter.into();
            if serde_json::to_vec(&rights.filter)?.len() > MAX_FILTER_BYTES {
                return Err(Error::invalid("A link's `filter` may take at most 4 KiB."));
            }
        }
        let may_subscribe = self.topics.is_some();
        rights.topics = self.topics.map(patterns).or(rights.topics);
        rights.check()?;
        Ok(Portal { owner: self.owner, rights, may_subscribe })
    }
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
    let maker = caller.require(Role::Subscribe)?;
    // A vouched caller, such as another link, has no key for this link to end with.
    if maker.id.is_empty() {
        return Err(Code::Forbidden.because("Only a key can make a portal link.").into());
    }
    let lifetime = new.expires_in.map_or(USUAL_LIFETIME, Into::into);
    if lifetime.is_zero() || lifetime > LONGEST_LIFETIME {
        return Err(Error::invalid("`expires_in` must be above 0 and at most a day.").into());
    }
    let portal = new.within(maker)?;
    let owner = portal.owner.clone();
    let (url, end) = open_portal(&app, &caller, portal, lifetime).await?;
    Ok((StatusCode::CREATED, Json(PortalLink { url, owner, expires_at: Time(end) })))
}
