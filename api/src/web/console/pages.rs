//! Maps page names to pages, and gathers the data of the simple ones.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use serde_json::{Value, json};

use super::api::{Api, Refusal, Result, unreadable};
use super::form::Form;
use super::render::Page;
use super::show::Show;
use super::{messages, overview, reference, subscriptions};

pub(super) fn no_such_page() -> Refusal {
    Refusal { status: StatusCode::NOT_FOUND, detail: "There is no such page.".into(), fault: None }
}

pub(super) async fn show(api: &Api<'_>, me: &Value, name: &str, query: &Form) -> Result<Response> {
    let (page, page_data) = match name {
        "" if !api.caller.is_admin() => return Ok(Redirect::to("subscriptions").into_response()),
        "" => (Page::Overview, overview::page_data(api).await?),
        "pulse" => return Ok(Json(overview::counters(api).await?).into_response()),
        "topics" => (Page::Topics, api.list("/topics", query, "cursor").await?),
        "topic" => (Page::Topic, messages::topic(api, query).await?),
        "message" => (Page::Message, messages::message(api, query).await?),
        "subscriptions" => (Page::Subscriptions, subscriptions::search(api, query).await?),
        "subscription" => (Page::Subscription, subscriptions::detail(api, query).await?),
        "subscribe" => (Page::Subscribe, subscriptions::new_form(api, query).await?),
        "keys" => {
            let keys = api.list("/keys", query, "cursor").await?;
            (Page::Keys, json!({"keys": keys, "projects": api.get("/projects?limit=1000").await?}))
        }
        "templates" => (Page::Templates, api.list("/templates", query, "cursor").await?),
        "nodes" => (Page::Nodes, api.get("/nodes?limit=1000").await?),
        "inbox" => (Page::Inbox, inbox(api, query).await?),
        "reference" => {
            let document = api.bytes("GET", "/openapi.json", String::new()).await?;
            (Page::Reference, reference::page_data(&serde_json::from_slice(&document).map_err(unreadable)?))
        }
        _ => return Err(no_such_page()),
    };
    Ok(page.render(me, &page_data))
}

/// Only Belfry's own links can be clicked. The rest of a message stays text.
async fn inbox(api: &Api<'_>, query: &Form) -> Result<Value> {
    let mut inbox = api.list("/dev/inbox", query, "cursor").await?;
    let own = api.app.outbound.links.url("");
    for caught in inbox["items"].as_array_mut().into_iter().flatten() {
        let (text, unsubscribe_url) = (caught.text("text"), caught.text("unsubscribe_url"));
        let links = text.split_whitespace().filter(|word| word.starts_with(&own) && *word != unsubscribe_url);
        caught["links"] = links.collect();
    }
    Ok(inbox)
}
