//! Acts on what SMS providers send back: receipts, STOP and START.

use std::time::Duration;

use belfry_broker::{Attempt, AttemptOutcome, Endpoint, Result, Timestamp, Transport};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::outgoing::{SENT, parse_reference, sent_keys};
use super::{Arrival, Consent, Inbound, Receipt, SmsSender};
use crate::context::Context;
use crate::request::{Report, Verdict};

/// The record space of the incoming messages that have been handled.
const HANDLED: &str = "sms heard";
const REPLAYS_REFUSED: Duration = Duration::from_hours(365 * 24);
/// A receipt can arrive before its send is recorded, so one that matches nothing is looked up again.
const LOOKUP_WAITS: [Duration; 3] = [Duration::ZERO, Duration::from_millis(250), Duration::from_secs(3)];

/// Acts on what a provider has sent. After an error, the provider should send it again.
pub(crate) async fn handle(context: &Context, inbound: &Inbound) -> Result<()> {
    match inbound {
        Inbound::Consent(consent) => handle_consent(context, consent).await,
        Inbound::Receipt(receipt) => handle_receipt(context, receipt).await,
    }
}

/// Handles what comes over SMPP links. Their own limit bounds what waits here.
pub(super) async fn receive_from_smpp(sender: &SmsSender, context: &Context) {
    let mut receipts = FuturesUnordered::new();
    // Apart from the receipts, which may hold a transaction that a STOP would wait for.
    let (consents, mut waiting) = tokio::sync::mpsc::channel(256);
    let in_order = async {
        while let Some(arrival) = waiting.recv().await {
            handle_arrival(context, arrival).await;
        }
    };
    let sort = async {
        loop {
            tokio::select! {
                Some(arrival) = sender.next_arrival() => match arrival.inbound {
                    Inbound::Receipt(_) => receipts.push(handle_arrival(context, arrival)),
                    // When it is full the arrival is dropped, and the centre offers it again.
                    Inbound::Consent(_) => drop(consents.try_send(arrival)),
                },
                Some(()) = receipts.next() => {}
                else => break,
            }
        }
    };
    futures_util::future::join(in_order, sort).await;
}

async fn handle_arrival(context: &Context, arrival: Arrival) {
    match handle(context, &arrival.inbound).await {
        Ok(()) => arrival.stored(),
        Err(error) => tracing::error!(%error, "an incoming SMS could not be stored; it will come again"),
    }
}

async fn handle_consent(context: &Context, consent: &Consent) -> Result<()> {
    let Ok(number) = Endpoint::read(Transport::Sms, &consent.number).await else {
        tracing::warn!("a STOP or START is ignored, because its sender is not an international number");
        return Ok(());
    };
    // Twilio signs no time, so an old START could be replayed over a later STOP.
    if let Some(id) = &consent.id
        && context.broker.record::<()>(HANDLED, id).await?.is_some()
    {
        return Ok(());
    }
    if consent.given {
        context.broker.unblock(Transport::Sms, &number).await?;
    } else {
        context.broker.block(Transport::Sms, &number).await?;
    }
    match &consent.id {
        Some(id) => context.broker.put_record(HANDLED, id, &(), Timestamp::now() + REPLAYS_REFUSED).await,
        None => Ok(()),
    }
}

async fn handle_receipt(context: &Context, receipt: &Receipt) -> Result<()> {
    let report = &receipt.report;
    let reference = match &receipt.reference {
        Some(reference) => Some(reference.clone()),
        None => recall_reference(context, report).await?,
    };
    let Some((message, id)) = reference.as_deref().and_then(parse_reference) else {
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
    if let Some(subscription) = context.broker.record_receipt(id, row).await?
        && report.verdict == Verdict::Gone
        && subscription.endpoint.as_ref().map(Endpoint::as_str) == receipt.to.as_deref()
    {
        let reason = format!("The endpoint is gone: {}.", report.error.as_deref().unwrap_or_default());
        context.broker.suspend(&subscription, &reason).await?;
    }
    Ok(())
}

async fn recall_reference(context: &Context, report: &Report) -> Result<Option<String>> {
    for wait in LOOKUP_WAITS {
        tokio::time::sleep(wait).await;
        for key in sent_keys(report) {
            if let Some(reference) = context.broker.record(SENT, &key).await? {
                return Ok(Some(reference));
            }
        }
    }
    Ok(None)
}
