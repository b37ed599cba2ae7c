//! Decides, without I/O, which messages of a batch are new and where they go.

use std::collections::HashMap;
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};

use super::{Batch, Entry, Expect, Published, Repeat};
use crate::model::{Code, Content, Message, MessageId, Result, Timestamp, TopicId};

/// A hash of a message's content, which may be large.
type Fingerprint = [u8; 32];

fn fingerprint(content: &Content) -> Result<Fingerprint> {
    let mut fingerprint = [0; 32];
    fingerprint.copy_from_slice(digest(&SHA256, &content.encode()?).as_ref());
    Ok(fingerprint)
}

/// The end of a log, as one transaction sees it.
pub(crate) struct Tip {
    pub topic: TopicId,
    pub head: u64,
    pub last_published_at: Timestamp,
    /// The stored messages that the coming batches may repeat, by publisher id.
    pub known: HashMap<String, (Published, Fingerprint)>,
}

impl Tip {
    /// Notes a stored message that a batch may repeat.
    pub fn remember(&mut self, Message { id, position, published_at, content, .. }: Message) -> Result<()> {
        let first = Published { id, position, published_at, repeated: false };
        self.known.insert(content.publisher_id.clone().unwrap_or_default(), (first, fingerprint(&content)?));
        Ok(())
    }

    /// Assigns positions to a whole batch, or refuses it and changes nothing.
    pub fn place(&mut self, batch: &Batch, now: Timestamp) -> Result<Vec<Published>> {
        let (mut head, mut published_at) = (self.head, self.last_published_at);
        let mut added = HashMap::new();
        let mut placed = Vec::with_capacity(batch.entries.len());
        for Entry { content, .. } in &batch.entries {
            let keyed = content
                .publisher_id
                .as_ref()
                .map(|id| fingerprint(content).map(|own| (id, own)))
                .transpose()?;
            if let Some((id, own)) = keyed
                && let Some(&(first, theirs)) = self.known.get(id).or_else(|| added.get(id))
            {
                if batch.repeat == Repeat::MustMatch && theirs != own {
                    return Err(Code::IdempotencyConflict
                        .because("This idempotency key was used for a different message. Use a new key."));
                }
                placed.push(Published { repeated: true, ..first });
                continue;
            }
            if let Some(refusal) = &batch.refuse_new {
                return Err((**refusal).clone());
            }
            published_at = now.max(published_at + Duration::from_micros(1));
            let id = MessageId::of(self.topic, head, published_at);
            let published = Published { id, position: head, published_at, repeated: false };
            head += 1;
            added.extend(keyed.map(|(id, own)| (id.clone(), (published, own))));
            placed.push(published);
        }
        self.check(batch.expect, &placed)?;
        (self.head, self.last_published_at) = (head, published_at);
        self.known.extend(added);
        Ok(placed)
    }

    fn check(&self, expect: Expect, placed: &[Published]) -> Result<()> {
        let holds = match expect {
            Expect::Anything => true,
            // A batch of only repeats must have been stored at the expected position the first time.
            Expect::Position(position) if placed.iter().all(|one| one.repeated) => {
                placed.iter().any(|one| one.position == position)
            }
            Expect::Position(position) => position == self.head,
            Expect::NotEmpty => self.head > 0,
        };
        if holds {
            return Ok(());
        }
        Err(Code::WrongPosition { head: self.head }
            .because(format!("The topic's next position is {}, not the one expected.", self.head)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn batch(messages: &[(&str, &str)], expect: Expect) -> Batch {
        let entry = |(id, text): &(&str, &str)| {
            let mut content = Content::text(text.to_string());
            content.publisher_id = Some(id.to_string());
            Entry { content, body: Vec::new() }
        };
        Batch {
            entries: messages.iter().map(entry).collect(),
            expect,
            repeat: Repeat::MustMatch,
            refuse_new: None,
            room: None,
        }
    }

    fn tip() -> Tip {
        let last_published_at = Timestamp::from_micros(500);
        Tip { topic: TopicId(1), head: 0, last_published_at, known: HashMap::new() }
    }

    #[test]
    fn times_rise_when_the_clock_steps_back() {
        let both = batch(&[("a", "1"), ("b", "2")], Expect::Anything);
        let placed = tip().place(&both, Timestamp::EPOCH).unwrap();
        assert_eq!(placed.iter().map(|p| p.published_at.micros()).collect::<Vec<_>>(), [501, 502]);
    }

    #[test]
    fn a_refused_batch_leaves_no_trace_and_a_repeat_keeps_its_first_expectation() {
        let (mut tip, now) = (tip(), Timestamp::EPOCH);
        let first = batch(&[("a", "1")], Expect::Position(0));
        tip.place(&first, now).unwrap();
        assert!(tip.place(&first, now).unwrap()[0].repeated);
        let elsewhere = tip.place(&batch(&[("a", "1")], Expect::Position(1)), now);
        assert_eq!(elsewhere.unwrap_err().code, Code::WrongPosition { head: 1 });
        let changed = tip.place(&batch(&[("b", "2"), ("a", "other")], Expect::Anything), now);
        assert_eq!(changed.unwrap_err().code, Code::IdempotencyConflict);
        let misplaced = tip.place(&batch(&[("b", "2")], Expect::Position(0)), now);
        assert_eq!(misplaced.unwrap_err().code, Code::WrongPosition { head: 1 });
        let next = tip.place(&batch(&[("b", "3")], Expect::NotEmpty), now).unwrap();
        assert_eq!((next[0].position, next[0].repeated), (1, false));
    }
}
