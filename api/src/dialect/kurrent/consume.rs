//! The competing feed, and the acks and nacks that its links lead to.

use std::collections::HashSet;
use std::time::Duration;

use axum::extract::Path;
use axum::http::StatusCode;
use axum::response::Response;
use belfry_broker::{Action, Code, Error, Leased, Message};
use uuid::Uuid;

use super::config::Config;
use super::error::{Refusal, Result};
use super::event::{Embed, Entry, Link, event_id};
use super::feed::Feed;
use super::links::Resolved;
use super::request::{GroupPath, Request, parse_count, stream_name};
use super::{category, stop};

const COMPETING_FEED: &[&str] = &[
    "application/vnd.kurrent.competingatom+xml",
    "application/vnd.eventstore.competingatom+xml",
    "application/vnd.kurrent.competingatom+json",
    "application/vnd.eventstore.competingatom+json",
];
const MAX_COUNT: u64 = 100;
/// A feed ends with the event that takes it past this size.
const FEED_BYTES: usize = 8 << 20;
/// The names of a batch's ids. Kurrent's guide has the first in its URLs, and the others in its tables.
const ID_PARAMETERS: [&str; 3] = ["ids", "messages", "messageid"];

#[derive(Clone, Copy)]
enum Verdict {
    Settle(Action),
    /// The group stops, and keeps the events.
    Stop,
}

pub(super) async fn read(request: Request, Path(path): Path<GroupPath>) -> Result<Response> {
    let (media, embed) = (request.accept(COMPETING_FEED)?, Embed::of(&request));
    let count = path.count.clone().or_else(|| request.query("count"));
    let count = parse_count(count.as_deref().unwrap_or("1"), MAX_COUNT)?;
    let (broker, caller, group) = (&request.app.broker, &request.caller, request.group(&path).await?);
    let config = Config::of(&group.settings);
    category::update(&request, &stream_name(&path.stream)?).await?;
    // Kurrent answers out of the group's buffer.
    let most = count.min(config.buffer_size.into()) as usize;
    let (_, leased) = broker.pull(caller, group.id, most, Duration::ZERO).await?;
    let events = resolve(&request, &path.stream, &leased, config.resolve_linktos).await;
    // No consumer sees the rest, so they must not use up their retries.
    let unseen = leased.iter().skip(events.as_ref().map_or(0, Vec::len));
    broker.release(caller, group.id, &unseen.map(|one| one.receipt).collect::<Vec<_>>()).await?;
    let events = events?;

    let url = request.urls.group(&path.stream, &path.group);
    let ids: Vec<_> = events.iter().map(|one| event_id(&one.original().message).to_string()).collect();
    let entries = events.iter().zip(&leased).zip(&ids).rev().map(|((event, one), id)| {
        let mut entry = Entry::new(&request.urls, event, embed);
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

/// The first of `leased`, as many as fit in a feed. Links are small, and their targets need not be.
async fn resolve(
    request: &Request,
    stream: &str,
    leased: &[Leased],
    follow: bool,
) -> Result<Vec<Resolved>, Error> {
    let (mut events, mut bytes) = (Vec::new(), 0);
    for one in leased {
        if follow && bytes >= FEED_BYTES {
            break;
        }
        let event = Resolved::new(request, stream, one.message.clone(), follow).await?;
        bytes += event.size();
        events.push(event);
    }
    Ok(events)
}

pub(super) async fn ack(request: Request, Path(path): Path<GroupPath>) -> Result<StatusCode> {
    settle(&request, &path, &listed_ids(&request, &path), Verdict::Settle(Action::Ack)).await
}

pub(super) async fn nack(request: Request, Path(path): Path<GroupPath>) -> Result<StatusCode> {
    let (mut lists, mut action) = (listed_ids(&request, &path), request.query("action").unwrap_or_default());
    for list in &mut lists {
        // Kurrent's guide prints a second `?` where the `&` belongs, and people copy it.
        if let Some((ids, stated)) = list.split_once("?action=") {
            (*list, action) = (ids.to_owned(), stated.to_owned());
        }
    }
    let verdict = match &*action.to_ascii_lowercase() {
        "park" => Verdict::Settle(Action::Park),
        "skip" => Verdict::Settle(Action::Skip),
        "stop" => Verdict::Stop,
        _ => Verdict::Settle(Action::Retry(Duration::ZERO)),
    };
    settle(&request, &path, &lists, verdict).await
}

/// Every list of ids that the request has.
fn listed_ids(request: &Request, path: &GroupPath) -> Vec<String> {
    path.id.clone().into_iter().chain(request.query_all(&ID_PARAMETERS)).collect()
}

/// Ids that are not leased at this moment are ignored, and so are groups that do not exist.
async fn settle(
    request: &Request,
    path: &GroupPath,
    lists: &[String],
    verdict: Verdict,
) -> Result<StatusCode> {
    let ids: HashSet<_> =
        (lists.join(",").split(',').map(|id| Uuid::try_parse(id.trim())).collect::<Result<_, _>>())
            .map_err(|_| Refusal::invalid("Each event id must be a UUID. Separate several with commas."))?;
    let (broker, caller) = (&request.app.broker, &request.caller);
    let settled = async {
        let group = request.group(path).await?;
        let leased =
            broker.leases(caller, group.id, ids.len(), |message: &Message| ids.contains(&event_id(message)));
        let receipts: Vec<_> = leased.await?.iter().map(|one| one.receipt).collect();
        match verdict {
            Verdict::Settle(action) => {
                let requests: Vec<_> = receipts.into_iter().map(|one| (one, action)).collect();
                broker.settle(caller, group.id, &requests).await.map(drop)
            }
            Verdict::Stop => {
                // In this order, so that no other consumer takes the events in between.
                stop::stop(request, &group).await?;
                broker.release(caller, group.id, &receipts).await
            }
        }
    };
    match settled.await {
        Err(error) if error.code != Code::SubscriptionNotFound => Err(error.into()),
        _ => Ok(StatusCode::ACCEPTED),
    }
}
