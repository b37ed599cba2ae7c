//! A long poll. Its only state is the timetoken, so readers are independent of each other.
//!
//! A message's timetoken is its publish time, which rises strictly within a topic.

use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use belfry_broker::{Class, Error, Event, Follower, Message, MessageId, Result, Timestamp};
use belfry_delivery::format::ringcentral::Notifications;
use futures_util::future::select_all;

use super::{Channel, RETENTION};
use crate::http::App;

/// Clients give up after 310 seconds.
const LONGEST_WAIT: Duration = Duration::from_secs(280);
const MAX_MESSAGES: usize = 100;
/// A reply ends with the message that takes it past this size.
const REPLY_BYTES: usize = 4 << 20;
const REMINDED: &str = "ringcentral reminded";

/// Unix time in units of 100 ns.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Timetoken(i64);

impl Timetoken {
    pub const START: Self = Self(0);

    /// A timetoken just before the present, so that a message published in this same microsecond comes
    /// after it.
    pub fn now() -> Self {
        Self(Self::of(Timestamp::now()).0 - 1)
    }

    fn of(time: Timestamp) -> Self {
        Self(time.micros().saturating_mul(10))
    }

    fn time(self) -> Timestamp {
        Timestamp::from_micros(self.0 / 10)
    }
}

impl FromStr for Timetoken {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let number = text.parse().ok().filter(|number| (0..10_i64.pow(18)).contains(number));
        number.map(Self).ok_or_else(|| Error::invalid("A timetoken is 0 or a number of 17 digits."))
    }
}

impl std::fmt::Display for Timetoken {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

pub(super) struct Item {
    pub channel: String,
    pub timetoken: Timetoken,
    /// The payload as JSON.
    pub payload: String,
}

pub(super) struct Batch {
    pub items: Vec<Item>,
    /// The timetoken that the client sends with its next poll.
    pub timetoken: Timetoken,
}

struct Listener<'a> {
    channel: &'a str,
    follower: Follower,
}

impl<'a> Listener<'a> {
    /// Returns `None` for a channel that is unknown, expired or suspended. Such a channel is silent,
    /// and gives no error.
    async fn open(app: &App, channel: &'a str, after: Timetoken) -> Result<Option<Self>> {
        let Some(id) = Channel::subscription_id(channel) else { return Ok(None) };
        let follow = async {
            let caller =
                app.broker.authenticate_subscription(id, |own| Channel::is_named(own, channel)).await?;
            let follower =
                app.broker.follow_since(&caller, id, after.time() + Duration::from_micros(1)).await?;
            // This is only for the history. A poll for what follows a message shows that the message
            // has arrived.
            let of_a_message = after == Timetoken::of(after.time());
            if !of_a_message || Timestamp::now().since(after.time()) >= RETENTION {
                follower.give_up_earlier();
            } else if let Some(last) = follower.position().checked_sub(1)
                && let Err(error) = follower.ack(last)
            {
                tracing::debug!(%error, subscription = id.abridged(), "a poll acknowledged nothing");
            }
            Ok::<_, Error>(follower)
        };
        match follow.await {
            Ok(follower) => Ok(Some(Self { channel, follower })),
            Err(error) if matches!(error.code.class(), Class::Unavailable | Class::Internal) => Err(error),
            Err(_) => Ok(None),
        }
    }

    fn item(
        &self,
        timetoken: Timetoken,
        render: impl FnOnce(&Notifications) -> Option<String>,
    ) -> Option<Item> {
        let subscription = self.follower.subscription()?;
        let notifications = Notifications::of(&subscription);
        let mut payload = render(&notifications)?;
        if notifications.profile.encrypted {
            payload = Channel::of(&subscription)?.encrypt(&payload);
        }
        Some(Item { channel: self.channel.into(), timetoken, payload })
    }

    /// The latest reminder, unless this reader has already had it. The reminder gets the very next
    /// timetoken, because its own time could skip a message that is still being committed. So a record
    /// stores the reminder's real time.
    async fn reminder(&self, app: &App, channels: &str, after: Timetoken) -> Result<Option<Batch>> {
        let Some(subscription) = self.follower.subscription() else { return Ok(None) };
        let Some(at) = subscription.reminded_at() else { return Ok(None) };
        let (timetoken, id) = (Timetoken(after.0 + 1), MessageId(subscription.id.0 ^ at.micros() as u128));
        let Some(item) = self.item(timetoken, |notifications| notifications.reminder(id, at)) else {
            return Ok(None);
        };
        let had = app.broker.record(REMINDED, &format!("{after} {channels}")).await?;
        if at <= had.unwrap_or(after.time()) {
            return Ok(None);
        }
        app.broker.put_record(REMINDED, &format!("{timetoken} {channels}"), &at, at + RETENTION).await?;
        Ok(Some(Batch { items: vec![item], timetoken }))
    }
}

/// Returns what follows `after` on these channels, and waits if there is nothing yet.
pub(super) async fn wait(app: &App, channels: &[&str], after: Timetoken) -> Result<Batch> {
    tokio::select! {
        batch = listen(app, channels, after) => return batch,
        () = tokio::time::sleep(LONGEST_WAIT) => {}
        () = app.broker.draining() => {}
    }
    Ok(Batch { items: Vec::new(), timetoken: after })
}

async fn listen(app: &App, channels: &[&str], after: Timetoken) -> Result<Batch> {
    let mut listeners = Vec::new();
    for channel in channels {
        listeners.extend(Listener::open(app, channel, after).await?);
    }
    while !listeners.is_empty() {
        let waits = listeners.iter_mut().map(|listener| Box::pin(listener.follower.next(MAX_MESSAGES)));
        let (event, index, others) = select_all(waits).await;
        drop(others);
        match event? {
            Event::Messages(messages) => return gather(&mut listeners, index, messages).await,
            Event::Expiring(_) => {
                if let Some(batch) = listeners[index].reminder(app, &channels.join(","), after).await? {
                    return Ok(batch);
                }
            }
            Event::Closed(_) => drop(listeners.remove(index)),
            Event::Gap { .. } | Event::Test(_) => {}
        }
    }
    std::future::pending().await
}

/// One timetoken covers all the channels, so a reply ends at the point up to which every channel has
/// been read.
async fn gather(listeners: &mut [Listener<'_>], first: usize, mut found: Vec<Arc<Message>>) -> Result<Batch> {
    let (mut all, mut end) = (Vec::new(), Timestamp::NEVER);
    for (index, listener) in listeners.iter_mut().enumerate() {
        let messages = match index == first {
            true => std::mem::take(&mut found),
            false => listener.follower.waiting(MAX_MESSAGES).await?,
        };
        end = messages.last().map_or(end, |last| end.min(last.published_at));
        all.extend(messages.into_iter().map(|message| (index, message)));
        all.retain(|(_, message)| message.published_at <= end);
    }
    all.sort_by_key(|(_, message)| message.published_at);
    let (mut batch, mut bytes) = (Batch { items: Vec::new(), timetoken: Timetoken::START }, 0);
    for (index, message) in all {
        let timetoken = Timetoken::of(message.published_at);
        if timetoken > batch.timetoken && (bytes > REPLY_BYTES || batch.items.len() >= MAX_MESSAGES) {
            break;
        }
        bytes += message.content.raw().len();
        batch.timetoken = timetoken;
        batch
            .items
            .extend(listeners[index].item(timetoken, |notifications| Some(notifications.message(&message))));
    }
    Ok(batch)
}
