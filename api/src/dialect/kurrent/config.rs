//! A group's settings. Those that tune Kurrent's own buffers, checkpoints and connected consumers are only
//! stored and reported.

use std::time::Duration;

use belfry_broker::{Settings, Start};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::error::{Refusal, Result};
use crate::http::parse_json;

const METADATA_KEY: &str = "kurrent";
const STRATEGIES: [&str; 4] = ["RoundRobin", "DispatchToSingle", "Pinned", "PinnedByCorrelation"];
/// Kurrent checks for timeouts once per second, so a timeout of 0 gives a consumer up to that long.
const TIMEOUT_CHECK_INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_LEASE: Duration = Duration::from_hours(7 * 24);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct Config {
    pub resolve_linktos: bool,
    pub start_from: i64,
    message_timeout_milliseconds: u32,
    extra_statistics: bool,
    max_retry_count: u32,
    live_buffer_size: u32,
    pub buffer_size: u32,
    read_batch_size: u32,
    check_point_after_milliseconds: u32,
    min_check_point_count: u32,
    max_check_point_count: u32,
    max_subscriber_count: u32,
    named_consumer_strategy: String,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            resolve_linktos: false,
            start_from: 0,
            message_timeout_milliseconds: 10_000,
            extra_statistics: false,
            max_retry_count: 10,
            live_buffer_size: 500,
            buffer_size: 500,
            read_batch_size: 20,
            check_point_after_milliseconds: 1000,
            min_check_point_count: 10,
            max_check_point_count: 500,
            max_subscriber_count: 10,
            named_consumer_strategy: STRATEGIES[0].into(),
        }
    }
}

impl Config {
    /// Keys are case-insensitive. Unknown keys and nulls are ignored.
    pub fn parse(json: &str) -> Result<Self> {
        let mut sent: Map<String, Value> =
            if json.trim().is_empty() { Map::new() } else { parse_json(json)? };
        sent.retain(|_, value| !value.is_null());
        let find = |key: &str| sent.iter().find(|(sent, _)| sent.eq_ignore_ascii_case(key)).map(|(_, v)| v);
        let mut members = Self::default().members();
        for (key, value) in &mut members {
            match find(key) {
                // Kurrent's parser also accepts numbers and booleans in quotes.
                Some(Value::String(text)) if !value.is_string() => {
                    *value = text.to_ascii_lowercase().parse().unwrap_or_else(|_| text.as_str().into());
                }
                Some(sent) => *value = sent.clone(),
                None => {}
            }
        }
        let mut config: Self = parse_json(&Value::Object(members).to_string())?;
        if let Some(position) = find("startPosition").filter(|position| *position != "") {
            let number = position.as_i64().or_else(|| position.as_str()?.parse().ok());
            config.start_from =
                number.ok_or_else(|| Refusal::invalid("`startPosition` must be an event number, or -1."))?;
        }
        config.check().map(|()| config).map_err(Refusal::invalid)
    }

    fn check(&self) -> Result<(), String> {
        if self.start_from < -1 {
            return Err("`startFrom` must be an event number, or -1 for new events only.".into());
        }
        if [self.buffer_size, self.live_buffer_size, self.read_batch_size].contains(&0) {
            return Err("`bufferSize`, `liveBufferSize` and `readBatchSize` must be above 0.".into());
        }
        if self.buffer_size <= self.read_batch_size {
            return Err("`bufferSize` must be above `readBatchSize`.".into());
        }
        if !STRATEGIES.contains(&&*self.named_consumer_strategy) {
            return Err(format!("`namedConsumerStrategy` must be one of: {}.", STRATEGIES.join(", ")));
        }
        Ok(())
    }

    /// The stored settings, updated with any change that another API has made to the ack deadline or
    /// the number of attempts.
    pub fn of(settings: &Settings) -> Self {
        let stored = settings.metadata.get(METADATA_KEY).and_then(|stored| Self::deserialize(stored).ok());
        let mut config = stored.unwrap_or_default();
        if config.lease() != settings.ack_deadline() {
            config.message_timeout_milliseconds =
                settings.ack_deadline().as_millis().try_into().unwrap_or(u32::MAX);
        }
        if settings.max_attempts != Some(config.attempts()) {
            config.max_retry_count =
                settings.max_attempts.map_or(i32::MAX as u32, |max| max.saturating_sub(1));
        }
        config
    }

    pub fn apply(&self, settings: &mut Settings) {
        (settings.ack_deadline, settings.max_attempts) = (Some(self.lease()), Some(self.attempts()));
        settings.metadata.insert(METADATA_KEY.into(), self.members().into());
    }

    pub fn start(&self) -> Start {
        u64::try_from(self.start_from).map_or(Start::Now, Start::Position)
    }

    /// The settings as the statistics show them.
    pub fn report(&self) -> Map<String, Value> {
        let mut members = self.members();
        members.insert("startPosition".into(), self.start_from.to_string().into());
        members.insert("preferRoundRobin".into(), (self.named_consumer_strategy == STRATEGIES[0]).into());
        members
    }

    fn lease(&self) -> Duration {
        match self.message_timeout_milliseconds {
            0 => TIMEOUT_CHECK_INTERVAL,
            millis => Duration::from_millis(millis.into()).min(LONGEST_LEASE),
        }
    }

    fn attempts(&self) -> u32 {
        self.max_retry_count.saturating_add(1)
    }

    fn members(&self) -> Map<String, Value> {
        match serde_json::to_value(self) {
            Ok(Value::Object(members)) => members,
            _ => unreachable!("a struct of plain values is an object"),
        }
    }
}
