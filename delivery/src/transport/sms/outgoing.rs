//! The text of each SMS, the project's daily limit, and the record by which a receipt finds its message.

use std::sync::Arc;
use std::time::Duration;

use belfry_broker::{Message, MessageId, Notice, NoticeKind, Priority, SubscriptionId, Timestamp};
use percent_encoding::{AsciiSet, utf8_percent_encode};

use super::{SmsSender, id_spellings};
use crate::render::{Recipient, text};
use crate::request::{RenderError, Report, Sms, SmsRequest};

/// The record space of the segments that each project has used.
const SPENT: &str = "sms spent";
/// The record space that maps a provider's id of a message to our reference.
pub(super) const SENT: &str = "sms sent";
const DAY: Duration = Duration::from_hours(24);
const RECEIPTS_AWAITED: Duration = Duration::from_hours(7 * 24);
/// A send that is cut short may be billed but is not counted, so a subscriber may not choose less.
const SHORTEST_TIMEOUT: Duration = Duration::from_secs(10);
/// What a URL's path can hold, of the characters that the alphabets disagree on.
const AMBIGUOUS: &AsciiSet =
    &AsciiSet::EMPTY.add(b'_').add(b'~').add(b'@').add(b'$').add(b'[').add(b']').add(b'^').add(b'|');

pub(super) fn render(to: &Recipient, message: &Message) -> Result<SmsRequest, RenderError> {
    let text = if to.subscription.settings.encrypted {
        format!("{}. Read it at {}", text::ENCRYPTED, portable(&text::reading_link(to, message)))
    } else {
        text::body(message, "sms")?.into_owned()
    };
    let is_urgent = message.content.priority == Priority::High;
    Ok(SmsRequest { expires_at: message.expires_at(), is_urgent, ..request(to, message.id, text) })
}

pub(super) fn render_notice(to: &Recipient, notice: &Notice) -> Option<SmsRequest> {
    let text = match notice.kind {
        NoticeKind::Confirm => {
            let mut facts = text::confirmation_facts(to, notice);
            facts.link = portable(&facts.link);
            text::template(to, "confirm-sms.txt", &facts)?
        }
        NoticeKind::Test => text::TEST.into(),
        NoticeKind::Expiring | NoticeKind::Farewell => return None,
    };
    Some(SmsRequest { is_notice: true, ..request(to, notice.id, text) })
}

/// The same link without the characters that ASCII and the GSM alphabet code differently, so that it works
/// even where a carrier mistakes one for the other.
fn portable(link: &str) -> String {
    let path = link.match_indices('/').nth(2).map_or(link.len(), |(at, _)| at);
    format!("{}{}", &link[..path], utf8_percent_encode(&link[path..], AMBIGUOUS))
}

fn request(to: &Recipient, id: MessageId, text: String) -> SmsRequest {
    let timeout = to.subscription.settings.timeout().max(SHORTEST_TIMEOUT);
    // The same on every retry, and different for each subscriber. Receipts are matched by it.
    let reference = format!("{}.{}", id.hex(), to.subscription.id.hex());
    let sms = Sms { to: to.endpoint().into(), text, reference, timeout };
    let (broker, then, state) = (to.context.broker.clone(), to.subscription.clone(), to.subscription.state());
    let unchanged = move || {
        broker
            .current_subscription(&then)
            .is_some_and(|now| now.state() == state && now.endpoint == then.endpoint)
    };
    SmsRequest { consent: Some(Arc::new(unchanged)), ..sms.into() }
}

pub(super) async fn send(sender: &SmsSender, provider: usize, to: &Recipient, request: SmsRequest) -> Report {
    let (context, subscription) = (&to.context, &to.subscription);
    let segments = match sender.admit(&request.sms) {
        Ok(segments) => segments as u64,
        Err(refusal) => return *refusal,
    };
    let (project, limit) = (&*subscription.project, context.settings.sms_daily_limit);
    if limit > 0 {
        match context.broker.spend(SPENT, project, segments, limit, DAY).await {
            Ok(None) => {}
            // Held back instead, a flood from a leaked key would go out over the following days.
            Ok(Some(until)) => {
                let error =
                    format!("the project's `sms_daily_limit` of {limit} segments is used up until {until}");
                return Report::rejected(error).with_cause("daily_limit");
            }
            Err(error) => {
                return Report::operator_fault(format!(
                    "the daily limit cannot be checked: {}",
                    error.detail
                ));
            }
        }
    }
    let reference = request.sms.reference.clone();
    let report = sender.send_through(provider, request).await;
    let noted = match (report.is_delivered(), sent_keys(&report).first()) {
        (true, Some(key)) if !sender.echoes_reference(&report) => {
            context.broker.put_record(SENT, key, &reference, Timestamp::now() + RECEIPTS_AWAITED).await
        }
        (false, _) if limit > 0 => context.broker.refund(SPENT, project, segments).await,
        _ => Ok(()),
    };
    if let Err(error) = noted {
        tracing::warn!(%error, subscription = subscription.id.abridged(), "an SMS could not be noted");
    }
    report
}

/// The keys that a report's message may be noted under, its own first.
pub(super) fn sent_keys(report: &Report) -> Vec<String> {
    let (Some(provider), Some(id)) = (&report.provider, &report.reference) else { return Vec::new() };
    id_spellings(id).iter().map(|id| format!("{provider} {id}")).collect()
}

/// Reads the reference of an SMS: the message's id and the subscription's.
pub(super) fn parse_reference(reference: &str) -> Option<(MessageId, SubscriptionId)> {
    let (message, subscription) = reference.split_once('.')?;
    MessageId::from_hex(message).zip(SubscriptionId::from_hex(subscription))
}
