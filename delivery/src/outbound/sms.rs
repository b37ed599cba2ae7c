//! SMS as a project sees it: the daily limit on the way out, and receipts, STOP and START on the
//! way back.

use std::time::Duration;

use belfry_broker::{
    Attempt, AttemptOutcome, Endpoint, MessageId, Result, Subscription, SubscriptionId, Timestamp, Transport,
};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio_util::sync::CancellationToken;

use super::Outbound;
use crate::transport::sms::{Arrival, Consent, Inbound, Receipt, id_spellings};
use crate::transport::{Report, Sms, SmsSender, Verdict};

const SPENT: &str = "sms spent";
/// From a provider's id of a message to our reference.
const SENT: &str = "sms sent";
/// The incoming messages that have been acted on.
const HEARD: &str = "sms heard";
const DAY: Duration = Duration::from_hours(24);
const RECEIPTS_AWAITED: Duration = Duration::from_hours(7 * 24);
const REPLAYS_REFUSED: Duration = Duration::from_hours(365 * 24);
/// A receipt can overtake the note of its own send, so one that matches nothing is looked up again.
const LOOKUP_WAITS: [Duration; 3] = [Duration::ZERO, Duration::from_millis(250), Duration::from_secs(3)];

impl Outbound {
    pub(super) async fn send_sms(&self, sender: &SmsSender, subscription: &Subscription, sms: Sms) -> Report {
        let segments = match sender.admit(&sms) {
            Ok(segments) => segments as u64,
            Err(refusal) => return *refusal,
        };
        let (project, limit) = (&*subscription.project, self.settings.sms_daily_limit);
        if limit > 0 {
            match self.broker.spend(SPENT, project, segments, limit, DAY).await {
                Ok(None) => {}
                // Held back instead, a flood from a leaked key would go out over the following days.
                Ok(Some(until)) => {
                    let error = format!(
                        "the project's `sms_daily_limit` of {limit} segments is used up until {until}"
                    );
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
        let reference = sms.reference.clone();
        let report = sender.send(sms).await;
        let noted = match (report.is_delivered(), sent_keys(&report).first()) {
            (true, Some(key)) if !sender.echoes_reference(&report) => {
                self.broker.put_record(SENT, key, &reference, Timestamp::now() + RECEIPTS_AWAITED).await
            }
            (false, _) if limit > 0 => self.broker.refund(SPENT, project, segments).await,
            _ => Ok(()),
        };
        if let Err(error) = noted {
            tracing::warn!(%error, subscription = subscription.id.abridged(), "an SMS could not be noted");
        }
        report
    }

    /// Acts on what a provider has sent. After an error, the provider should send it again.
    pub async fn take_sms(&self, inbound: &Inbound) -> Result<()> {
        match inbound {
            Inbound::Consent(consent) => self.take_consent(consent).await,
            Inbound::Receipt(receipt) => self.take_receipt(receipt).await,
        }
    }

    /// Takes what comes over SMPP links, until `stopping`. Their own bound limits what waits here.
    pub(crate) async fn receive_smpp(&self, stopping: &CancellationToken) {
        let Some(sender) = &self.transports.sms else { return };
        let mut receipts = FuturesUnordered::new();
        // Apart from the receipts, which may hold a transaction that a STOP would wait for.
        let (consents, mut waiting) = tokio::sync::mpsc::channel(256);
        let in_order = async {
            while let Some(arrival) = waiting.recv().await {
                self.take_arrival(arrival).await;
            }
        };
        let sort = async {
            loop {
                tokio::select! {
                    Some(arrival) = sender.next_arrival() => match arrival.inbound {
                        Inbound::Receipt(_) => receipts.push(self.take_arrival(arrival)),
                        // When it is full the arrival is dropped, and the centre offers it again.
                        Inbound::Consent(_) => drop(consents.try_send(arrival)),
                    },
                    Some(()) = receipts.next() => {}
                    else => break,
                }
            }
        };
        stopping.run_until_cancelled(futures_util::future::join(in_order, sort)).await;
    }

    async fn take_arrival(&self, arrival: Arrival) {
        match self.take_sms(&arrival.inbound).await {
            Ok(()) => arrival.stored(),
            Err(error) => tracing::error!(%error, "an incoming SMS could not be stored; it will come again"),
        }
    }

    async fn take_consent(&self, consent: &Consent) -> Result<()> {
        let Ok(number) = Endpoint::read(Transport::Sms, &consent.number).await else {
            tracing::warn!("a STOP or START is ignored, because its sender is not an international number");
            return Ok(());
        };
        // Twilio signs no time, so an old START could be replayed over a later STOP.
        if let Some(id) = &consent.id
            && self.broker.record::<()>(HEARD, id).await?.is_some()
        {
            return Ok(());
        }
        if consent.given {
            self.broker.unblock(Transport::Sms, &number).await?;
        } else {
            self.broker.block(Transport::Sms, &number).await?;
        }
        match &consent.id {
            Some(id) => self.broker.put_record(HEARD, id, &(), Timestamp::now() + REPLAYS_REFUSED).await,
            None => Ok(()),
        }
    }

    async fn take_receipt(&self, receipt: &Receipt) -> Result<()> {
        let report = &receipt.report;
        let reference = match &receipt.reference {
            Some(reference) => Some(reference.clone()),
            None => self.recall_reference(report).await?,
        };
        let Some((message, id)) = reference.as_deref().and_then(parse_reference) else {
            tracing::info!(provider = report.provider, "a receipt matches no SMS that was sent lately");
            return Ok(());
        };
        let row = Attempt {
            message,
            position: None,
            outcome: if report.is_delivered() {
                AttemptOutcome::Received
            } else {
                AttemptOutcome::Undelivered
            },
            status: report.status,
            error: report.error.clone(),
            reply: report.reply.clone(),
            provider: report.provider.clone(),
            reference: report.reference.clone(),
            duration: Duration::ZERO,
            time: Timestamp::now(),
        };
        if let Some(subscription) = self.broker.record_receipt(id, row).await?
            && report.verdict == Verdict::Gone
            && subscription.endpoint.as_ref().map(Endpoint::as_str) == receipt.to.as_deref()
        {
            let reason = format!("The endpoint is gone: {}.", report.error.as_deref().unwrap_or_default());
            self.broker.suspend(&subscription, &reason).await?;
        }
        Ok(())
    }

    async fn recall_reference(&self, report: &Report) -> Result<Option<String>> {
        for wait in LOOKUP_WAITS {
            tokio::time::sleep(wait).await;
            for key in sent_keys(report) {
                if let Some(reference) = self.broker.record(SENT, &key).await? {
                    return Ok(Some(reference));
                }
            }
        }
        Ok(None)
    }
}

/// The keys that a report's message may be noted under, its own first.
fn sent_keys(report: &Report) -> Vec<String> {
    let (Some(provider), Some(id)) = (&report.provider, &report.reference) else { return Vec::new() };
    id_spellings(id).iter().map(|id| format!("{provider} {id}")).collect()
}

/// Reads the reference that the formats give an SMS: the message's id and the subscription's.
fn parse_reference(reference: &str) -> Option<(MessageId, SubscriptionId)> {
    let (message, subscription) = reference.split_once('.')?;
    MessageId::from_hex(message).zip(SubscriptionId::from_hex(subscription))
}
