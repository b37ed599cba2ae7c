//! Lists of groups, and each group's statistics.

use std::sync::Arc;

use axum::extract::Path;
use axum::response::Response;
use belfry_broker::{
    Code, DeadLetters, Error, ListOrder, State, Status, Subscription, SubscriptionQuery, Timestamp, TopicName,
};
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::config::Config;
use super::error::{Refusal, Result};
use super::media::DOCUMENT;
use super::request::{GroupPath, Request, stream_name};
use super::{FORMAT, category};

#[derive(Serialize)]
struct Link {
    href: String,
    rel: &'static str,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Summary {
    links: Vec<Link>,
    event_stream_id: Arc<str>,
    group_name: String,
    parked_message_uri: String,
    get_messages_uri: String,
    status: &'static str,
    average_items_per_second: f64,
    total_items_processed: u64,
    last_processed_event_number: u64,
    last_known_event_number: u64,
    last_checkpointed_event_position: Option<String>,
    last_known_event_position: Option<String>,
    /// This field and the next count only consumers that stay connected, which HTTP readers do not.
    connection_count: u32,
    total_in_flight_messages: u32,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Info {
    #[serde(flatten)]
    summary: Summary,
    config: Map<String, Value>,
    count_since_last_measurement: u64,
    read_buffer_count: u64,
    live_buffer_count: u64,
    retry_buffer_count: u64,
    outstanding_messages_count: u64,
    parked_message_count: u64,
    connections: [(); 0],
}

pub(super) async fn of_all(request: Request) -> Result<Response> {
    let (media, groups) = (request.accept(DOCUMENT)?, groups(&request, None).await?);
    let (offset, count) = match (request.query_number::<usize>("offset")?, request.query_number("count")?) {
        (None, None) => {
            return Ok(media.document("SubscriptionSummary", &summaries(&request, &groups).await?));
        }
        (offset, Some(count @ 1..)) => (offset.unwrap_or(0), count),
        _ => return Err(Refusal::invalid("`count` must be 1 or more.")),
    };
    let (total, end) = (groups.len(), offset.saturating_add(count));
    let pages = [
        ("self", Some(offset)),
        ("first", Some(0)),
        ("previous", (offset > 0).then(|| offset.saturating_sub(count))),
        ("next", (end < total).then_some(end)),
    ];
    let href = |offset| format!("{}/subscriptions?offset={offset}&count={count}", request.urls.base);
    let links: Vec<_> =
        pages.into_iter().filter_map(|(rel, offset)| Some(Link { href: href(offset?), rel })).collect();
    let shown = summaries(&request, &groups[offset.min(total)..end.min(total)]).await?;
    let page =
        json!({"links": links, "offset": offset, "count": count, "total": total, "subscriptions": shown});
    Ok(media.document("PagedSubscriptionInfo", &page))
}

pub(super) async fn of_stream(request: Request, Path(stream): Path<String>) -> Result<Response> {
    let (media, groups) = (request.accept(DOCUMENT)?, groups(&request, Some(&stream_name(&stream)?)).await?);
    if groups.is_empty() {
        return Err(Code::SubscriptionNotFound.because("This stream has no groups.").into());
    }
    Ok(media.document("SubscriptionSummary", &summaries(&request, &groups).await?))
}

pub(super) async fn of_group(request: Request, Path(path): Path<GroupPath>) -> Result<Response> {
    let (media, group, broker) =
        (request.accept(DOCUMENT)?, request.group(&path).await?, &request.app.broker);
    let (status, config) = (status(&request, &group).await?, Config::of(&group.settings));
    let mut summary = summary(&request, &group, &status);
    let href = format!("{}/replayParked", request.urls.group(&path.stream, &path.group));
    summary.links.push(Link { href, rel: "replayParked" });
    let info = Info {
        summary,
        config: config.report(),
        count_since_last_measurement: status.leases,
        read_buffer_count: unread(&status).min(config.buffer_size.into()),
        live_buffer_count: 0,
        retry_buffer_count: status.retrying,
        outstanding_messages_count: status.in_flight,
        parked_message_count: broker
            .count_dead_letters(&request.caller, group.id, &DeadLetters::default())
            .await?,
        connections: [],
    };
    Ok(media.document("SubscriptionInfo", &info))
}

pub(super) async fn groups(request: &Request, stream: Option<&TopicName>) -> Result<Vec<Arc<Subscription>>> {
    let mut query = SubscriptionQuery::default();
    (query.topic, query.format) = (stream, Some(FORMAT.name));
    if stream.is_none() {
        // The index of names leads to a project's groups without passing its other subscriptions.
        query.order = ListOrder::ByName("");
    }
    let is_live = |group: &Subscription| group.state() != State::Expired;
    let mut groups =
        request.app.broker.subscription_page(&request.caller, query, usize::MAX, is_live).await?;
    groups.sort_unstable_by_key(|group| (group.created_at, group.id));
    Ok(groups)
}

async fn summaries(request: &Request, groups: &[Arc<Subscription>]) -> Result<Vec<Summary>> {
    let mut summaries = Vec::with_capacity(groups.len());
    for group in groups {
        summaries.push(summary(request, group, &status(request, group).await?));
    }
    Ok(summaries)
}

async fn status(request: &Request, group: &Subscription) -> Result<Status, Error> {
    match category::update(request, &group.topic.parse()?).await {
        // A list of groups must not fail for one stream's log. The figures then lack the links to come.
        Err(error) if error.code == Code::Unavailable => {
            tracing::warn!(%error, stream = &*group.topic, "a category stream cannot be brought up to date");
        }
        outcome => outcome?,
    }
    request.app.broker.status(group).await
}

fn summary(request: &Request, group: &Subscription, status: &Status) -> Summary {
    let name = group.name.clone().unwrap_or_default();
    let url = request.urls.group(&group.topic, &name);
    let newest = status.head.checked_sub(1);
    let checkpoint = status.first_unsettled.checked_sub(1).filter(|_| status.leases > 0);
    let is_behind = unread(status) > Config::of(&group.settings).buffer_size.into();
    let age = Timestamp::now().since(group.created_at).as_secs_f64().max(1.0);
    Summary {
        links: vec![Link { href: format!("{url}/info"), rel: "detail" }],
        event_stream_id: group.topic.clone(),
        parked_message_uri: request.urls.parked(&group.topic, &name),
        group_name: name,
        get_messages_uri: format!("{url}/1"),
        status: match group.state() {
            State::Paused | State::Suspended => "Paused",
            _ if is_behind => "Behind",
            _ => "Live",
        },
        average_items_per_second: (status.leases as f64 / age).round(),
        total_items_processed: status.leases,
        last_processed_event_number: checkpoint.unwrap_or(0),
        last_known_event_number: newest.unwrap_or(0),
        last_checkpointed_event_position: checkpoint.map(|number| number.to_string()),
        last_known_event_position: newest.map(|number| number.to_string()),
        connection_count: 0,
        total_in_flight_messages: 0,
    }
}

/// Events that have never been delivered.
fn unread(status: &Status) -> u64 {
    status.backlog.saturating_sub(status.in_flight + status.retrying)
}
