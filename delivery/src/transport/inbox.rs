//! Where email and SMS go in dev mode when no provider is set.

use std::{
    collections::VecDeque,
    io::{self, Write},
    sync::Arc,
    time::SystemTime,
};

use parking_lot::Mutex;

use crate::request::{Email, Report, Sms};

const MAX_MESSAGES: usize = 500;
const MAX_BYTES: usize = 32 << 20;

#[derive(Debug)]
pub struct Caught {
    /// Counts from 1, in order of arrival.
    pub number: u64,
    pub time: SystemTime,
    pub message: CaughtMessage,
}

#[derive(Debug)]
pub enum CaughtMessage {
    Email(Email),
    Sms(Sms),
}

/// Keeps the latest messages, and prints each as it comes.
#[derive(Default)]
pub struct Inbox {
    newest_first: Mutex<VecDeque<Arc<Caught>>>,
}

impl Inbox {
    /// Newest first.
    pub fn list(&self) -> Vec<Arc<Caught>> {
        self.newest_first.lock().iter().cloned().collect()
    }

    pub(super) fn catch(&self, message: CaughtMessage) -> Report {
        let text = message.to_terminal_text();
        self.keep(message);
        if let Err(error) = io::stdout().lock().write_all(text.as_bytes()) {
            tracing::warn!(%error, "cannot print a message of the dev inbox");
        }
        Report::delivered().with_provider("inbox")
    }

    fn keep(&self, message: CaughtMessage) {
        let mut kept = self.newest_first.lock();
        let number = kept.front().map_or(1, |newest| newest.number + 1);
        kept.push_front(Arc::new(Caught { number, time: SystemTime::now(), message }));
        let mut bytes = 0;
        let fitting = kept.iter().take(MAX_MESSAGES).take_while(|caught| {
            bytes += caught.message.size();
            bytes <= MAX_BYTES
        });
        let count = fitting.count().max(1);
        kept.truncate(count);
    }
}

impl CaughtMessage {
    fn size(&self) -> usize {
        match self {
            Self::Sms(sms) => sms.text.len(),
            Self::Email(email) => {
                email.subject.len()
                    + email.text.len()
                    + email.html.as_ref().map_or(0, String::len)
                    + email.attachment.as_ref().map_or(0, |file| file.2.len())
            }
        }
    }

    fn to_terminal_text(&self) -> String {
        let (kind, to, text) = match self {
            Self::Email(email) => ("Email", &email.to, &email.text),
            Self::Sms(sms) => ("SMS", &sms.to, &sms.text),
        };
        let mut lines = vec![format!("┌─ {kind} to {}", escape(to))];
        let mut add = |line: &str| lines.push(format!("│ {}", escape(line)));
        if let Self::Email(email) = self {
            add(&format!("Subject: {}", email.subject));
            if let Some((name, _, content)) = &email.attachment {
                add(&format!("Attached: {name} ({} bytes)", content.len()));
            }
            add("");
        }
        text.lines().flat_map(set_links_apart).for_each(&mut add);
        format!("\n{}\n└─\n", lines.join("\n"))
    }
}

/// Splits a line so that each link stands alone, where a terminal lets it be clicked or copied.
fn set_links_apart(line: &str) -> Vec<&str> {
    let mut pieces = Vec::new();
    let (mut start, mut offset) = (0, 0);
    for word in line.split(' ') {
        if word.starts_with("http://") || word.starts_with("https://") {
            pieces.extend([line[start..offset].trim(), word]);
            start = offset + word.len();
        }
        offset += word.len() + 1;
    }
    if pieces.is_empty() {
        return vec![line];
    }
    pieces.push(line[start..].trim());
    pieces.retain(|piece| !piece.is_empty());
    pieces
}

/// A publisher's text must not be able to command the terminal.
fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() && c != '\t' {
            escaped.extend(c.escape_default());
        } else {
            escaped.push(c);
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::testing::sms;

    #[test]
    fn links_stand_alone_and_control_characters_are_escaped() {
        let message = CaughtMessage::Sms(sms("Tap http://127.0.0.1/c/x now\n\u{1b}[2J"));
        assert_eq!(
            message.to_terminal_text(),
            "\n┌─ SMS to +14155550100\n│ Tap\n│ http://127.0.0.1/c/x\n│ now\n│ \\u{1b}[2J\n└─\n"
        );
    }

    #[test]
    fn keeps_only_the_newest() {
        let inbox = Inbox::default();
        (0..510).for_each(|_| inbox.keep(CaughtMessage::Sms(sms("x"))));
        assert_eq!((inbox.list().len(), inbox.list()[0].number), (500, 510));
        (0..3).for_each(|_| inbox.keep(CaughtMessage::Sms(sms(&"x".repeat(MAX_BYTES / 2)))));
        assert_eq!(inbox.list().len(), 2);
    }
}
