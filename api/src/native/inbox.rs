//! The email and SMS that dev mode has caught.

use std::sync::Arc;
use std::time::UNIX_EPOCH;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use belfry_broker::{Code, Role, Timestamp, Transport};
use belfry_delivery::transport::{Caught, CaughtMessage};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use super::extract::{Auth, Query};
use super::page::{List, Page};
use super::problem::{Problem, Result};
use super::value::{Time, TransportWord};
use crate::http::App;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(list_inbox))
}

#[derive(Serialize, ToSchema)]
#[schema(as = Caught)]
struct CaughtView {
    /// Counts from 1, in order of arrival.
    number: u64,
    time: Time,
    #[schema(value_type = TransportWord)]
    transport: Transport,
    to: String,
    subject: Option<String>,
    text: String,
    html: Option<String>,
    unsubscribe_url: Option<String>,
    attachment: Option<Attachment>,
}

#[derive(Serialize, ToSchema)]
struct Attachment {
    name: String,
    content_type: String,
    data_base64: String,
}

impl CaughtView {
    fn of(caught: &Caught) -> Self {
        let (transport, to, text, email) = match &caught.message {
            CaughtMessage::Email(email) => (Transport::Email, &email.to, &email.text, Some(email)),
            CaughtMessage::Sms(sms) => (Transport::Sms, &sms.to, &sms.text, None),
        };
        let attachment = email.and_then(|email| email.attachment.clone());
        Self {
            number: caught.number,
            time: Time(Timestamp::EPOCH + caught.time.duration_since(UNIX_EPOCH).unwrap_or_default()),
            transport,
            to: to.clone(),
            subject: email.map(|email| email.subject.clone()),
            text: text.clone(),
            html: email.and_then(|email| email.html.clone()),
            unsubscribe_url: email.and_then(|email| email.unsubscribe_url.clone()),
            attachment: attachment.map(|(name, content_type, data)| Attachment {
                name,
                content_type,
                data_base64: BASE64_STANDARD.encode(data),
            }),
        }
    }
}

/// List the email and SMS caught in dev mode
///
/// The inbox is shared by all projects, so it requires an admin key of the project `default` that has
/// every topic and no filter.
#[utoipa::path(get, path = "/api/v1/dev/inbox", tag = "Server", params(Page),
    responses((status = 200, description = "A page, newest first", body = List<CaughtView>)))]
async fn list_inbox(
    State(app): State<Arc<App>>,
    Auth(caller): Auth,
    Query(page): Query<Page>,
) -> Result<Json<List<CaughtView>>> {
    let key = caller.require(Role::Admin)?;
    if key.project != belfry_broker::DEFAULT_PROJECT
        || key.rights.topics.is_some()
        || !key.rights.filter.is_empty()
    {
        return Err(Code::Forbidden
            .because("The inbox holds every topic's messages. Use the root key.")
            .into());
    }
    let inbox = app.outbound.transports.inbox.as_ref().ok_or_else(|| {
        Problem::Http(StatusCode::NOT_FOUND, "route_not_found", "The inbox exists only in dev mode.".into())
    })?;
    let mut caught = inbox.list();
    if let Some(before) = page.sort_key::<u64>()? {
        caught.retain(|caught| caught.number < before);
    }
    Ok(Json(page.of_rest(caught, |caught| caught.number)?.map(|caught| CaughtView::of(&caught))))
}
