//! Reading without a lease: one event, a page of a stream, or a page of a group's parked events.

use std::ops::Range;

use axum::extract::Path;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use belfry_broker::{Code, Data, DeadLetters, Role, TopicName};
use serde::Deserialize;

use super::category;
use super::config::Config;
use super::error::{Refusal, Result};
use super::event::{Embed, Entry, Event, Link};
use super::feed::Feed;
use super::links::Resolved;
use super::media::to_json;
use super::request::{GroupPath, Request, parse_count, stream_name};

const FEED: &[&str] = &[
    "application/atom+xml",
    "application/vnd.kurrent.atom+json",
    "application/vnd.eventstore.atom+json",
    "application/json",
    "application/xml",
    "text/xml",
];
const EVENT: &[&str] = &[
    "application/atom+xml",
    "application/vnd.kurrent.atom+json",
    "application/vnd.eventstore.atom+json",
    "application/vnd.kurrent.event+json",
    "application/vnd.eventstore.event+json",
    "application/json",
    "application/octet-stream",
];
const DEFAULT_COUNT: u64 = 20;
const MAX_COUNT: u64 = 4096;
/// A larger page is refused and not shortened, because clients advance by the count that they asked for.
const MAX_PAGE_BYTES: usize = 32 << 20;

#[derive(Deserialize)]
pub(super) struct PagePath {
    stream: String,
    /// Set only on the route for parked events.
    group: Option<String>,
    from: String,
    direction: String,
    count: String,
}

/// The range of event numbers that a page covers.
#[derive(Clone, Copy)]
struct Window {
    /// `None` means the newest event.
    from: Option<u64>,
    forward: bool,
    count: u64,
}

impl Window {
    fn parse(path: &PagePath) -> Result<Self> {
        let from = parse_number(&path.from)?;
        let forward = match (&*path.direction, from) {
            ("backward", _) => false,
            ("forward", Some(_)) => true,
            _ => return Err(Refusal::invalid("Read `backward`, or `forward` from an event number.")),
        };
        Ok(Self { from, forward, count: parse_count(&path.count, MAX_COUNT)? })
    }

    /// The numbers that the window covers in a stream whose next number is `head`.
    fn numbers(self, head: u64) -> Range<u64> {
        let from = self.from.unwrap_or(head);
        if self.forward {
            return from.min(head)..from.saturating_add(self.count).min(head);
        }
        let end = from.saturating_add(1).min(head);
        end.saturating_sub(self.count)..end
    }
}

/// A page's events, oldest first, each with its number in the stream being read.
#[derive(Default)]
struct Page {
    head: u64,
    events: Vec<(u64, Resolved)>,
    bytes: usize,
}

impl Page {
    fn add(&mut self, number: u64, event: Resolved) -> Result<()> {
        self.bytes += event.size();
        self.events.push((number, event));
        if self.bytes > MAX_PAGE_BYTES {
            return Err(Refusal::invalid("This page would hold more than 32 MiB. Ask for fewer events."));
        }
        Ok(())
    }
}

pub(super) async fn event(
    request: Request,
    Path((stream, number)): Path<(String, String)>,
) -> Result<Response> {
    let (media, number) = (request.accept(EVENT)?, parse_number(&number)?);
    let (follow, name) = (request.resolves_links()?, open(&request, &stream).await?);
    let message = request.app.broker.message_at(&request.caller, &name, number).await?;
    let resolved = Resolved::new(&request, &stream, message, follow).await?;
    let content = resolved.event.content();
    Ok(match (media.0, content.data()) {
        ("application/json", Data::Json(json)) => media.reply(json.into()),
        ("application/json", Data::Text(text)) => media.reply(to_json(&text)),
        ("application/json" | "application/octet-stream", _) => {
            ([(CONTENT_TYPE, "application/octet-stream")], content.raw().clone()).into_response()
        }
        (kind, _) if kind.ends_with("event+json") => media.reply(to_json(&Event::new(&resolved.event))),
        _ => {
            let mut entry = Entry::new(&request.urls, &resolved, Embed::of(&request));
            entry.content = Some(Event::new(&resolved.event));
            entry.reply(media)
        }
    })
}

pub(super) async fn newest(request: Request, Path(stream): Path<String>) -> Result<Response> {
    let window = Window { from: None, forward: false, count: DEFAULT_COUNT };
    show(&request, &stream, parked_group(&stream), window).await
}

pub(super) async fn page(request: Request, Path(path): Path<PagePath>) -> Result<Response> {
    show(&request, &path.stream, parked_group(&path.stream), Window::parse(&path)?).await
}

pub(super) async fn parked(request: Request, Path(path): Path<PagePath>) -> Result<Response> {
    let group = GroupPath::new(&path.stream, path.group.as_deref().unwrap_or_default());
    let stream = format!("$persistentsubscription-{}::{}-parked", group.stream, group.group);
    show(&request, &stream, Some(group), Window::parse(&path)?).await
}

/// The group whose parked events a stream of this name shows.
pub(super) fn parked_group(stream: &str) -> Option<GroupPath> {
    let names = stream.strip_prefix("$persistentsubscription-")?.strip_suffix("-parked")?;
    names.rsplit_once("::").map(|(stream, group)| GroupPath::new(stream, group))
}

async fn show(request: &Request, stream: &str, group: Option<GroupPath>, window: Window) -> Result<Response> {
    let (media, embed, urls) = (request.accept(FEED)?, Embed::of(request), &request.urls);
    let (page, url) = match &group {
        Some(of) => (read_parked(request, of, window).await?, urls.parked(&of.stream, &of.group)),
        None => (read_stream(request, stream, window).await?, urls.stream(stream)),
    };
    if page.head == 0 {
        return Err(Code::TopicNotFound.because("This stream has never had an event.").into());
    }
    let entries = page.events.iter().rev().map(|(number, event)| {
        let mut entry = Entry::new(urls, event, embed);
        if let Some(rich) = &mut entry.rich {
            (rich.position_event_number, rich.position_stream_id) = (*number, stream);
        }
        entry
    });
    let mut feed = Feed::new(format!("Event stream '{stream}'"), url.clone(), entries.collect());
    let (Range { start, end }, count) = (window.numbers(page.head), window.count);
    (feed.stream_id, feed.head_of_stream, feed.self_url) =
        (Some(stream), end == page.head, Some(url.clone()));
    feed.links.push(Link::new("self", url.clone()));
    feed.links.push(Link::new("first", format!("{url}/head/backward/{count}")));
    if let Some(older) = start.checked_sub(1) {
        feed.links.push(Link::new("last", format!("{url}/0/forward/{count}")));
        feed.links.push(Link::new("next", format!("{url}/{older}/backward/{count}")));
    }
    if start < end {
        feed.links.push(Link::new("previous", format!("{url}/{end}/forward/{count}")));
    }
    Ok(feed.reply(media))
}

/// Checks the right to read a stream without a group, and brings a category stream up to date.
async fn open(request: &Request, stream: &str) -> Result<TopicName> {
    let name = stream_name(stream)?;
    request.caller.require_on(Role::Admin, &name)?;
    category::update(request, &name).await?;
    Ok(name)
}

async fn read_stream(request: &Request, stream: &str, window: Window) -> Result<Page> {
    let (broker, caller) = (&request.app.broker, &request.caller);
    let (follow, name) = (request.resolves_links()?, open(request, stream).await?);
    // This empty read makes the node learn what other nodes have appended.
    broker.read(caller, &name, 0, 0).await?;
    let mut page = Page { head: broker.topic(caller, &name).await?.bounds().head, ..Page::default() };
    let numbers = window.numbers(page.head);
    let mut next = Some(numbers.start);
    while let Some(from) = next.filter(|from| *from < numbers.end) {
        let (messages, rest) = broker.read(caller, &name, from, (numbers.end - from) as usize).await?;
        for message in messages.into_iter().filter(|message| message.position < numbers.end) {
            page.add(message.position, Resolved::new(request, stream, message, follow).await?)?;
        }
        next = rest;
    }
    Ok(page)
}

async fn read_parked(request: &Request, path: &GroupPath, window: Window) -> Result<Page> {
    let (broker, caller, group) = (&request.app.broker, &request.caller, request.group(path).await?);
    let mut page = Page { head: broker.status(&group).await?.next_dead_letter, ..Page::default() };
    let numbers = window.numbers(page.head);
    let follow = Config::of(&group.settings).resolve_linktos;
    let which = DeadLetters { from: Some(numbers.start), below: Some(numbers.end), ..DeadLetters::default() };
    for letter in broker.dead_letters(caller, group.id, &which, false, window.count as usize).await? {
        if let Some(message) = broker.dead_message(caller, group.id, &letter).await? {
            page.add(letter.number, Resolved::new(request, &path.stream, message, follow).await?)?;
        }
    }
    Ok(page)
}

/// Returns `None` for `head`.
fn parse_number(text: &str) -> Result<Option<u64>> {
    let number = (text != "head").then(|| text.parse()).transpose();
    number.map_err(|_| Refusal::invalid("An event number must be 0 or more, or `head`."))
}
