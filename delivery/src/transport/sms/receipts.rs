//! Matching a carrier's receipt to its message, and acting on it.

use std::time::Duration;

use belfry_broker::{
    Attempt, AttemptOutcome, Endpoint, MessageId, Result, Subscription, SubscriptionId, Timestamp, Transport,
};

use super::Receipt;
use super::inbound::end_alike;
use super::outgoing::{SENT, parse_reference, sent_keys};
use crate::context::Context;
use crate::request::Verdict;

/// The record space that says, by provider, whether its receipts write an id in another base.
const CONVERTS_IDS: &str = "sms converts ids";
/// A receipt can arrive before its send is recorded, so one that matches nothing is looked up again.
const LOOKUP_WAITS: [Duration; 3] = [Duration::ZERO, Duration::from_millis(250), Duration::from_secs(3)];

type Sent = (MessageId, SubscriptionId);

pub(super) async fn handle(context: &Context, receipt: &Receipt) -> Result<()> {
    let report = &receipt.report;
    let sent = match &receipt.reference {
        Some(reference) => parse_reference(reference),
        None => recall(context, receipt).await?,
    };
    let Some((message, id)) = sent else {
        tracing::info!(provider = report.provider, "a receipt matches no SMS that was sent lately");
        return Ok(());
    };
    let row = Attempt {
        message,
        position: None,
        outcome: if report.is_delivered() { AttemptOutcome::Received } else { AttemptOutcome::Undelivered },
        status: report.status,
        error: report.error.clone(),
        reply: report.reply.clone(),
        provider: report.provider.clone(),
        reference: report.reference.clone(),
        duration: Duration::ZERO,
        time: Timestamp::now(),
    };
    let Some((subscription, dead)) = context.broker.settle_receipt(id, row).await? else { return Ok(()) };
    if let Some(cause) = dead {
        context.metrics.dead_lettered(cause);
    }
    let error = report.error.as_deref().unwrap_or_default();
    let provider = report.provider.as_deref().unwrap_or_default();
    context.providers.receipt(Transport::Sms, provider, report.operator_fault);
    if report.operator_fault {
        context.broker.report_failing_provider(&subscription, provider, report.status, error).await?;
    }
    // The endpoint may have been changed since, to a number that differs only in its country or area.
    if let (Verdict::Gone, Some(own), Some(to)) = (report.verdict, &subscription.endpoint, &receipt.to)
        && is_same_number(own, to).await
    {
        context.broker.suspend(&subscription, &format!("The endpoint is gone: {error}.")).await?;
    }
    Ok(())
}

/// Finds a message by the provider's id of it. The id may be in hex or in decimal, and so may fit two
/// messages. Then the recipient decides, and after that how the provider wrote its last receipt.
async fn recall(context: &Context, receipt: &Receipt) -> Result<Option<Sent>> {
    let (broker, mut keys) = (&context.broker, sent_keys(&receipt.report));
    let provider = receipt.report.provider.as_deref().unwrap_or_default();
    keys.dedup();
    for wait in LOOKUP_WAITS {
        tokio::time::sleep(wait).await;
        let mut found = Vec::new();
        for (index, key) in keys.iter().enumerate() {
            let sent = broker.record::<String>(SENT, key).await?.as_deref().and_then(parse_reference);
            let fits = match (sent, &receipt.to) {
                (Some((_, id)), Some(to)) => {
                    broker.find_subscription(id).await?.is_some_and(|it| is_sent_to(&it, to))
                }
                _ => true,
            };
            found.extend(sent.filter(|_| fits).map(|sent| (index > 0, sent)));
        }
        let Some(&(converted, first)) = found.first() else { continue };
        let converts = broker.record(CONVERTS_IDS, provider).await?.unwrap_or(false);
        if found.len() == 1 && keys.len() > 1 && converted != converts {
            broker.put_record(CONVERTS_IDS, provider, &converted, Timestamp::NEVER).await?;
        }
        return Ok(Some(found.iter().find(|it| it.0 == converts).map_or(first, |it| it.1)));
    }
    Ok(None)
}

async fn is_same_number(own: &Endpoint, number: &str) -> bool {
    own.as_str() == number
        || Endpoint::read(Transport::Sms, number).await.is_ok_and(|other| own.is_same(Transport::Sms, &other))
}

/// Whether `number` can be the subscription's, in international or national form.
fn is_sent_to(subscription: &Subscription, number: &str) -> bool {
    subscription.endpoint.as_ref().is_some_and(|own| end_alike(number, own.as_str()))
}
