//! Decides who is at fault when a mail server says no.
//!
//! An address counts as gone only if the server says plainly that the mailbox does not exist. In
//! doubt the mail is retried, because a wrong setup refuses every recipient alike and must not
//! suspend them all.

use crate::request::Report;

/// The step of the dialogue that was refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Connect,
    Login,
    Sender,
    Recipient,
    Content,
}

/// Servers without enhanced codes say 550 for everything, so the text decides.
const POLICY_WORDS: [&str; 14] = [
    "relay",
    "rcpthosts",
    "auth",
    "sender",
    "spam",
    "block",
    "blacklist",
    "policy",
    "denied",
    "prohibit",
    "reputation",
    "limit",
    "quota",
    "verif",
];

pub(super) fn classify(stage: Stage, code: u16, text: &str) -> Report {
    let report = match stage {
        _ if code < 500 => Report::retry("the mail server asked to try later"),
        Stage::Connect => Report::operator_fault("the mail server refused the connection"),
        Stage::Login => Report::operator_fault("the mail server refused our login; check `smtp_url`"),
        _ if matches!(code, 530 | 534 | 535 | 538) => {
            Report::operator_fault("the mail server wants a login or TLS; check `smtp_url`")
        }
        Stage::Sender => Report::operator_fault("the mail server refused our sender; check `smtp_from`"),
        Stage::Recipient | Stage::Content => classify_permanent(stage, code, text),
    };
    report.with_status(code).with_reply(text)
}

fn classify_permanent(stage: Stage, code: u16, text: &str) -> Report {
    // The reply may repeat an address, and words inside that mean nothing.
    let text = text.to_ascii_lowercase();
    let says = |word: &str| text.split(' ').any(|part| !part.contains('@') && part.contains(word));
    let bounce = || Report::gone("hard bounce: the mailbox does not exist or is closed");
    let policy = || Report::operator_fault("the mail server refused the message by its policy");
    match (enhanced_code(&text), stage, code) {
        (Some((1, _)), ..) if says("sender") => policy(),
        (Some((1, 1 | 2 | 3 | 6 | 10) | (2, 1)), ..) => bounce(),
        (Some((2, 2)), ..) | (None, Stage::Recipient, 552) => Report::retry("the mailbox is full"),
        (Some((2, 3) | (3, 4)), ..) | (None, Stage::Content, 552) => {
            Report::rejected("the message is too large for the mail server").with_cause("too_large")
        }
        (Some((6, _)), ..) => Report::rejected("the mail server cannot carry this content"),
        (None | Some((0 | 1, 0)), Stage::Recipient, 550 | 551 | 553)
            if !POLICY_WORDS.into_iter().any(says) =>
        {
            bounce()
        }
        _ => policy(),
    }
}

/// The subject and detail of a leading `5.x.y`.
fn enhanced_code(text: &str) -> Option<(u16, u16)> {
    let first = text.split(' ').next()?.trim_start_matches('#');
    let (subject, detail) = first.strip_prefix("5.")?.split_once('.')?;
    Some((subject.parse().ok()?, detail.parse().ok()?))
}

#[cfg(test)]
mod tests {
    use super::{Stage::*, *};
    use crate::request::Verdict;

    #[test]
    fn only_a_missing_mailbox_condemns_an_address() {
        for (stage, code, text, expected) in [
            (Recipient, 550, "5.1.1 <sender@x.test>: User unknown in relay recipient table", "gone"),
            (Recipient, 550, "No such user <spam@x.test>", "gone"),
            (Recipient, 556, "5.1.10 Null MX", "gone"),
            (Content, 550, "5.1.1 unknown", "gone"),
            (Recipient, 450, "4.2.0 Greylisted", "retry"),
            (Connect, 421, "busy", "retry"),
            (Recipient, 552, "5.2.2 Mailbox full", "retry"),
            (Content, 552, "Error: Too much mail data", "rejected"),
            (Content, 554, "5.6.0 Bad content", "rejected"),
            (Connect, 554, "no service", "operator"),
            (Login, 535, "5.7.8 Bad credentials", "operator"),
            (Sender, 550, "5.1.1 unknown", "operator"),
            (Recipient, 530, "Must issue STARTTLS", "operator"),
            (Recipient, 550, "5.7.1 No", "operator"),
            (Recipient, 550, "relay not permitted", "operator"),
            (Recipient, 550, "5.1.0 <b@x.test>: Sender address rejected: User unknown", "operator"),
            (Recipient, 553, "5.1.8 Domain not found", "operator"),
            (Content, 550, "No", "operator"),
        ] {
            let report = classify(stage, code, text);
            let class = match (report.verdict, report.operator_fault) {
                (Verdict::Gone, false) => "gone",
                (Verdict::Rejected, false) => "rejected",
                (Verdict::Retry { .. }, false) => "retry",
                (Verdict::Retry { .. }, true) => "operator",
                other => panic!("{other:?}"),
            };
            assert_eq!(class, expected, "{stage:?} {code} {text}");
        }
    }
}
