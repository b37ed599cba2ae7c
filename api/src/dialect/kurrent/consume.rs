//! The competing feed, and the acks and nacks that its links lead to.

use std::collections::HashSet;
use std::time::Duration;

use axum::extract::Path;
use axum::http::StatusCode;
use axum::response::Response;
use belfry_broker::{Action, Code, Message};
use uuid::Uuid;

use super::error::{Refusal, Result};
use super::event::{Embed, Entry, Link, event_id};
use super::feed::Feed;
use super::request::{GroupPath, Request, parse_count};

const COMPETING_FEED: &[&str] = &[
    "application/vnd.kurrent.competingatom+xml",
    "application/vnd.eventstore.competingatom+xml",
    "application/vnd.kurrent.competingatom+json",
    "application/vnd.eventstore.competingatom+json",
];
const MAX_COUNT: u64 = 100;

pub(super) async fn read(request: Request, Path(path): Path<GroupPath>) -> Result<Response> {
    let (media, embed) = (request.accept(COMPETING_FEED)?, Embed::of(&request));
    let count = parse_count(path.count.as_deref().unwrap_or("1"), MAX_COUNT)?;
    let id = request.group(&path).await?.id;
    let (_, leased) = request.app.broker.pull(&request.caller, id, count as usize, Duration::ZERO).await?;

    let url = request.urls.group(&path.stream, &path.group);
    let ids: Vec<_> = leased.iter().map(|one| event_id(&one.message).to_string()).collect();
    let entries = leased.iter().zip(&ids).rev().map(|(one, id)| {
        let mut entry = Entry::new(&request.urls, &path.stream, &one.message, embed);
        entry.retry_count = Some(one.attempt.saturating_sub(1));
        entry.links.extend(["ack", "nack"].map(|verb| Link::new(verb, format!("{url}/{verb}/{id}"))));
        entry
    });
    let title = format!("Messages for '{}/{}'", path.stream, path.group);
    let mut feed = Feed::new(title, url.clone(), entries.collect());
    if !ids.is_empty() {
        feed.links.push(Link::new("ackAll", format!("{url}/ack?ids={}", ids.join(","))));
        feed.links.push(Link::new("nackAll", format!("{url}/nack?ids={}", ids.join(","))));
    }
    feed.links.extend([Link::new("previous", format!("{url}/{count}")), Link::new("self", url)]);
    Ok(feed.reply(media))
}

pub(super) async fn ack(request: Request, Path(path): Path<GroupPath>) -> Result<StatusCode> {
    let ids = path.id.clone().or_else(|| request.query("ids")).unwrap_or_default();
    settle(&request, &path, &ids, Action::Ack).await
}

pub(super) async fn nack(request: Request, Path(path): Path<GroupPath>) -> Result<StatusCode> {
    let ids = path.id.clone().or_else(|| request.query("ids")).unwrap_or_default();
    // Kurrent's guide prints a second `?` where the `&` belongs, and people copy it.
    let (ids, action) = match ids.split_once("?action=") {
        Some((ids, action)) => (ids, action.to_owned()),
        None => (&*ids, request.query("action").unwrap_or_default()),
    };
    let action = match &*action.to_ascii_lowercase() {
        "park" => Action::Park,
        "skip" | "stop" => Action::Skip,
        _ => Action::Retry(Duration::ZERO),
    };
    settle(&request, &path, ids, action).await
}

/// Ids that are not leased at this moment are ignored, and so are groups that do not exist.
async fn settle(request: &Request, path: &GroupPath, ids: &str, action: Action) -> Result<StatusCode> {
    let ids: HashSet<_> = (ids.split(',').map(|id| Uuid::try_parse(id.trim())).collect::<Result<_, _>>())
        .map_err(|_| Refusal::invalid("Each event id must be a UUID. Separate several with commas."))?;
    let (broker, caller) = (&request.app.broker, &request.caller);
    let settled = async {
        let id = request.group(path).await?.id;
        let leased = broker
            .leases(caller, id, ids.len(), |message: &Message| ids.contains(&event_id(message)))
            .await?;
        let requests: Vec<_> = leased.iter().map(|one| (one.receipt, action)).collect();
        broker.settle(caller, id, &requests).await
    };
    match settled.await {
        Err(error) if error.code != Code::SubscriptionNotFound => Err(error.into()),
        _ => Ok(StatusCode::ACCEPTED),
    }
}
