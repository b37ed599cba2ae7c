//! Appends that wait to be written together, and how each is answered.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::oneshot;

use super::{Batch, Entry, Feed, Published};
use crate::model::{Error, Message, Result, TopicId};

pub(crate) struct Append {
    pub feed: Arc<Feed>,
    pub batch: Batch,
    pub reply: oneshot::Sender<Result<Vec<Published>>>,
}

impl Append {
    pub fn fail(self, error: Error) {
        self.reply.send(Err(error)).ok();
    }
}

/// The result of each append in a group, once the group is durable.
pub(crate) struct Staged(pub Vec<Result<Vec<Published>>>);

impl Staged {
    /// The messages that are not repeats, in order, each with its topic and position.
    pub fn new_entries<'a>(
        &'a self,
        appends: &'a [Append],
    ) -> impl Iterator<Item = (TopicId, &'a Entry, &'a Published)> {
        appends.iter().zip(&self.0).flat_map(|(append, outcome)| {
            let placed = append.batch.entries.iter().zip(outcome.iter().flatten());
            placed.filter(|(_, at)| !at.repeated).map(|(entry, at)| (append.feed.topic, entry, at))
        })
    }

    /// Feeds are updated first, so a publisher that has its reply can already read its message.
    pub fn committed(self, appends: Vec<Append>) {
        let mut by_topic: HashMap<TopicId, (Arc<Feed>, Vec<Arc<Message>>)> = HashMap::new();
        let mut replies = Vec::with_capacity(appends.len());
        for (Append { feed, batch, reply }, outcome) in appends.into_iter().zip(self.0) {
            let (_, messages) = by_topic.entry(feed.topic).or_insert_with(|| (feed, Vec::new()));
            for (entry, at) in batch.entries.into_iter().zip(outcome.iter().flatten()) {
                if !at.repeated {
                    let size = entry.body.len();
                    messages.push(Arc::new(Message::new(
                        at.id,
                        at.position,
                        at.published_at,
                        entry.content,
                        size,
                    )));
                }
            }
            replies.push((reply, outcome));
        }
        for (feed, messages) in by_topic.into_values() {
            feed.appended(&messages);
        }
        for (reply, outcome) in replies {
            reply.send(outcome).ok();
        }
    }
}
