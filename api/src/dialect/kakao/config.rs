//! Converting a subscription's fields to the broker's settings and back. This module does no I/O.

use std::time::Duration;

use belfry_broker::{Batching, Code, Error, Result, Settings, State, Subscription, Transport, Update};
use belfry_delivery::format::kakao::Options;
use serde::Deserialize;
use serde_json::{Value, json};

use super::value::{LONGEST_RETENTION, Mask, NumberOrString, SHORTEST_RETENTION, required};

const ACK_DEADLINE: &str = "ackDeadlineSeconds";
const RETENTION: &str = "messageRetentionDuration";
const MAX_ATTEMPT: &str = "maxDeliveryAttempt";
const PUSH: &str = "pushConfig";
const ENDPOINT: &str = "pushConfig.pushEndpoint";
const BATCH_SIZE: &str = "pushConfig.pushBatchSize";
const UNWRAP: &str = "pushConfig.unwrapPayload";
const WRITE_METADATA: &str = "pushConfig.writeMetadata";
const STORAGE: &str = "objectStorageConfig";
const BUCKET: &str = "objectStorageConfig.bucket";
const INTERVAL: &str = "objectStorageConfig.exportIntervalMinutes";
const PREFIX: &str = "objectStorageConfig.filePrefix";
const SUFFIX: &str = "objectStorageConfig.fileSuffix";
const CHANNELS: &str = "objectStorageConfig.channelCount";
pub(super) const UPDATABLE: &[&str] = &[
    ACK_DEADLINE,
    RETENTION,
    MAX_ATTEMPT,
    ENDPOINT,
    BATCH_SIZE,
    UNWRAP,
    WRITE_METADATA,
    BUCKET,
    INTERVAL,
    PREFIX,
    SUFFIX,
    CHANNELS,
];

pub(super) const MAX_CHANNELS: usize = 10;
const UNLIMITED: i64 = -1;
/// Marks, in the metadata, a subscription whose `maxDeliveryAttempt` was stored as a number of retries.
/// Release 0.1.0 counted the first send too, and what it stored must read back as it was made.
const COUNTS_RETRIES: &str = "kakao_counts_retries";
const PUSH_SUCCESSES: [u16; 4] = [200, 201, 202, 204];
const FILE_MESSAGES: usize = 10_000;
/// The delay between attempts starts at one second, and doubles up to this.
const LONGEST_RETRY_SECONDS: u64 = 60;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Fields {
    pub topic: Option<String>,
    ack_deadline_seconds: Option<NumberOrString>,
    message_retention_duration: Option<NumberOrString>,
    max_delivery_attempt: Option<NumberOrString>,
    push_config: Option<PushConfig>,
    object_storage_config: Option<StorageConfig>,
    filter: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct PushConfig {
    push_endpoint: Option<String>,
    push_batch_size: Option<NumberOrString>,
    unwrap_payload: Option<bool>,
    write_metadata: Option<bool>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct StorageConfig {
    bucket: Option<String>,
    export_interval_minutes: Option<NumberOrString>,
    file_prefix: Option<String>,
    file_suffix: Option<String>,
    channel_count: Option<NumberOrString>,
}

impl Fields {
    /// The type of a new subscription.
    pub fn transport(&self) -> Result<Transport> {
        if self.filter.as_ref().is_some_and(|filter| !filter.is_empty()) {
            return Err(Error::invalid("`filter` is not supported. Belfry's own API can set one."));
        }
        match (self.push_endpoint(), &self.object_storage_config) {
            (None, None) => Ok(Transport::Pull),
            (Some(_), None) => Ok(Transport::Webhook),
            (None, Some(_)) => Ok(Transport::Storage),
            (Some(_), Some(_)) => {
                Err(Error::invalid(format!("`{PUSH}` and `{STORAGE}` exclude each other.")))
            }
        }
    }

    /// Sets the fields that `mask` names, or every field if there is no mask. An absent field gets its
    /// default.
    pub fn to_update<'a>(
        &'a self,
        transport: Transport,
        topic_retention: Duration,
        mask: Option<&'a Mask>,
    ) -> Result<Update<'a>> {
        for (object, own) in [(PUSH, Transport::Webhook), (STORAGE, Transport::Storage)] {
            if transport != own && mask.is_some_and(|mask| mask.has_field_of(object)) {
                let detail = format!("This subscription has no `{object}`, and its type cannot change.");
                return Err(Code::WrongState.because(detail));
            }
        }
        let sets = move |field: &str| mask.is_none_or(|mask| mask.has(field));
        let mut update = Update::new(move |settings| {
            self.set_common(settings, transport, topic_retention, &sets)?;
            match transport {
                Transport::Webhook if mask.is_none_or(|mask| mask.has_field_of(PUSH)) => {
                    required(PUSH, self.push_config.as_ref())?.set(settings, &sets)
                }
                Transport::Storage if mask.is_none_or(|mask| mask.has_field_of(STORAGE)) => {
                    required(STORAGE, self.object_storage_config.as_ref())?.set(settings, &sets)
                }
                _ => Ok(()),
            }
        });
        if transport == Transport::Webhook && sets(ENDPOINT) {
            update.endpoint = Some(required(ENDPOINT, self.push_endpoint())?.into());
            // This API has no handshake, so the key must be allowed to skip confirmation.
            update.skip_confirmation = true;
        }
        if transport == Transport::Storage && sets(BUCKET) {
            let bucket = self.object_storage_config.as_ref().and_then(|config| config.bucket.clone());
            let bucket = required(BUCKET, bucket.filter(|bucket| !bucket.is_empty()))?;
            if bucket.contains('/') {
                return Err(Error::invalid(format!(
                    "`{BUCKET}` has no slashes. Folders go in `filePrefix`."
                )));
            }
            update.endpoint = Some(bucket);
        }
        Ok(update)
    }

    fn push_endpoint(&self) -> Option<&str> {
        self.push_config.as_ref()?.push_endpoint.as_deref().filter(|endpoint| !endpoint.is_empty())
    }

    fn set_common(
        &self,
        settings: &mut Settings,
        transport: Transport,
        topic_retention: Duration,
        sets: &impl Fn(&str) -> bool,
    ) -> Result<()> {
        if sets(ACK_DEADLINE) {
            let seconds = number(&self.ack_deadline_seconds, ACK_DEADLINE, 10..=600, 10)?;
            let deadline =
                if transport.is_push() { &mut settings.timeout } else { &mut settings.ack_deadline };
            *deadline = Some(Duration::from_secs(seconds as u64));
        }
        if sets(RETENTION) {
            let range = SHORTEST_RETENTION.min(topic_retention)..=LONGEST_RETENTION.min(topic_retention);
            let given = self.message_retention_duration.as_ref();
            settings.retention = given.map(|given| given.duration(RETENTION, range)).transpose()?;
        }
        if sets(MAX_ATTEMPT) {
            let retries =
                match self.max_delivery_attempt.as_ref().map_or(Some(UNLIMITED), NumberOrString::whole) {
                    Some(UNLIMITED) => None,
                    Some(retries @ 1..=100) => Some(retries as u32),
                    _ => {
                        return Err(Error::invalid(format!(
                            "`{MAX_ATTEMPT}` must be 1 to 100, or -1 for no limit."
                        )));
                    }
                };
            if transport.is_push() {
                let wait = |retry: u32| Duration::from_secs((1 << retry.min(6)).min(LONGEST_RETRY_SECONDS));
                settings.retry_delays = Some((0..retries.unwrap_or(7)).map(wait).collect());
                settings.retry_forever = retries.is_none();
            } else {
                settings.max_attempts = retries.map(|retries| retries + 1);
            }
            settings.metadata.insert(COUNTS_RETRIES.into(), true.into());
        }
        Ok(())
    }
}

fn number(
    given: &Option<NumberOrString>,
    name: &str,
    range: std::ops::RangeInclusive<usize>,
    default: usize,
) -> Result<usize> {
    given.as_ref().map_or(Ok(default), |given| given.within(name, range))
}

impl PushConfig {
    fn set(&self, settings: &mut Settings, sets: &impl Fn(&str) -> bool) -> Result<()> {
        let mut options = Options::of(settings);
        if sets(BATCH_SIZE) {
            options.push_batch_size = number(&self.push_batch_size, BATCH_SIZE, 1..=100, 1)?;
        }
        if sets(UNWRAP) {
            options.unwrap_payload = self.unwrap_payload.unwrap_or_default();
        }
        if sets(WRITE_METADATA) {
            options.write_metadata = self.write_metadata.unwrap_or_default();
        }
        let size = options.push_batch_size;
        settings.batching =
            (size > 1 && !options.unwrap_payload).then_some(Batching { size, wait: Duration::ZERO });
        settings.success_statuses = Some(PUSH_SUCCESSES.into());
        options.store(settings);
        Ok(())
    }
}

impl StorageConfig {
    fn set(&self, settings: &mut Settings, sets: &impl Fn(&str) -> bool) -> Result<()> {
        let mut options = Options::of(settings);
        if sets(INTERVAL) {
            let minutes = number(&self.export_interval_minutes, INTERVAL, 1..=10, 5)?;
            settings.batching =
                Some(Batching { size: FILE_MESSAGES, wait: Duration::from_mins(minutes as u64) });
        }
        if sets(PREFIX) {
            options.file_prefix = self.file_prefix.clone().unwrap_or_default();
        }
        if sets(SUFFIX) {
            options.file_suffix = self.file_suffix.clone().unwrap_or_default();
        }
        if sets(CHANNELS) {
            options.channel_count = number(&self.channel_count, CHANNELS, 1..=MAX_CHANNELS, 1)?;
        }
        check_affixes(&options.file_prefix, &options.file_suffix)?;
        options.store(settings);
        Ok(())
    }
}

fn check_affixes(prefix: &str, suffix: &str) -> Result<()> {
    let sample = format!("{prefix}0{suffix}");
    let name = sample.rsplit('/').next().unwrap_or_default();
    let rule = if prefix.len() + suffix.len() > 200 {
        "may have 200 bytes together"
    } else if sample.contains(|c: char| c.is_control() || "\\:*?\"\u{201d}<>|".contains(c)) {
        "must hold no control character and none of \\ : * ? \" < > |"
    } else if sample.split('/').any(|segment| ["", ".", ".."].contains(&segment)) {
        "must not start or end a path with a slash, nor hold `//` or the folders `.` and `..`"
    } else if name.contains('#') && suffix.contains('#') {
        // The local store reserves names with `#` and a number for its own use.
        "must put no `#` in a file's name"
    } else {
        return Ok(());
    };
    Err(Error::invalid(format!("`filePrefix` and `fileSuffix` {rule}.")))
}

/// The fields that follow from the settings, except for retention.
pub(super) fn view(subscription: &Subscription) -> Value {
    let Subscription { settings, transport, endpoint, .. } = subscription;
    let (options, endpoint) = (Options::of(settings), endpoint.as_ref().map(|endpoint| endpoint.as_str()));
    let (deadline, sends) = match transport.is_push() {
        true => {
            (settings.timeout(), (!settings.retry_forever).then(|| settings.retry_delays().len() as i64 + 1))
        }
        false => (settings.ack_deadline(), settings.max_attempts.map(i64::from)),
    };
    let max =
        sends.map_or(UNLIMITED, |sends| sends - i64::from(settings.metadata.contains_key(COUNTS_RETRIES)));
    let mut view = json!({ACK_DEADLINE: deadline.as_secs(), MAX_ATTEMPT: max, "subscriptionType": "PULL"});
    match transport {
        Transport::Webhook => {
            view["subscriptionType"] = "PUSH".into();
            view[PUSH] = json!({
                "pushEndpoint": endpoint,
                "pushBatchSize": options.push_batch_size,
                "unwrapPayload": options.unwrap_payload,
                "writeMetadata": options.write_metadata,
            });
        }
        Transport::Storage => {
            view["subscriptionType"] = "OBJECT_STORAGE".into();
            view[STORAGE] = json!({
                "bucket": endpoint,
                "exportIntervalMinutes": subscription.batching().map(|batch| batch.wait.as_secs().div_ceil(60)),
                "filePrefix": options.file_prefix,
                "fileSuffix": options.file_suffix,
                "channelCount": options.channel_count,
                "isExportEnabled": subscription.state() == State::Active,
            });
        }
        _ => {}
    }
    view
}
