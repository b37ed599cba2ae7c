//! The body of a request that creates or changes a subscription.

use std::collections::BTreeMap;

use belfry_broker::{
    Error, Identity, Missing, Mode, NewSubscription, Result, Settings, Start, Transport, Update,
};
use belfry_delivery::format::NATIVE;
use serde::Deserialize;
use utoipa::ToSchema;

use super::batch::Batch;
use super::browser::{BrowserKeys, EndpointField};
use crate::native::filter::NewFilter;
use crate::native::value::{FieldUpdate, Object, Rate, Seconds, Time, TransportWord, field_update};

/// The fields that can be set only when a subscription is created.
pub(in crate::native) const FIXED_FIELDS: [&str; 3] = ["transport", "name", "start"];

/// A setting that is left out stays as it is. Null puts it back to its default.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = NewSubscription)]
pub(super) struct SubscriptionRequest {
    #[schema(value_type = TransportWord, required)]
    transport: Option<Transport>,
    /// Unique in the topic, and then the subscription's identity. `websocket` and `pull` need one.
    name: Option<String>,
    /// The first message to get. A repeat ignores it.
    start: Option<StartAt>,
    /// A URL, an email address or a phone number. A new one must be confirmed.
    endpoint: Option<EndpointField>,
    /// Web Push: the browser's keys.
    keys: Option<BrowserKeys>,
    /// Web Push: taken so that a `PushSubscription` can be sent as it is. It has no effect.
    #[serde(rename = "expirationTime")]
    _expiration_time: Option<f64>,
    /// Skips confirmation, because the endpoint has already agreed. Requires an admin key.
    skip_confirmation: Option<bool>,
    /// A webhook's own secret: `whsec_` and the base64 of 24 to 64 bytes.
    signing_secret: Option<String>,
    #[serde(default, deserialize_with = "field_update")]
    #[schema(value_type = Option<NewFilter>)]
    filter: FieldUpdate<Object<NewFilter>>,
    /// Sends each envelope as a JWE.
    #[serde(default, deserialize_with = "field_update")]
    #[schema(value_type = Option<bool>)]
    encrypted: FieldUpdate<bool>,
    /// Sends one message at a time, each after the one before is finished.
    #[serde(default, deserialize_with = "field_update")]
    #[schema(value_type = Option<bool>)]
    ordered: FieldUpdate<bool>,
    /// The time from now until it expires. By default it never expires.
    #[serde(default, deserialize_with = "field_update")]
    #[schema(value_type = Option<Seconds>)]
    expires_in: FieldUpdate<Seconds>,
    /// Push: the waits between attempts. After the last attempt, a message is a dead letter.
    #[serde(default, deserialize_with = "field_update")]
    #[schema(value_type = Option<Vec<Seconds>>)]
    retry_delays: FieldUpdate<Vec<Seconds>>,
    /// Push: the time limit of one send. 15 by default.
    #[serde(default, deserialize_with = "field_update")]
    #[schema(value_type = Option<Seconds>)]
    timeout: FieldUpdate<Seconds>,
    /// Push: sends per second.
    #[serde(default, deserialize_with = "field_update")]
    #[schema(value_type = Option<Rate>)]
    rate_limit: FieldUpdate<Rate>,
    /// Webhook: extra headers.
    #[serde(default, deserialize_with = "field_update")]
    #[schema(value_type = Option<BTreeMap<String, String>>)]
    headers: FieldUpdate<BTreeMap<String, String>>,
    /// Storage: when a file is written.
    #[serde(default, deserialize_with = "field_update")]
    #[schema(value_type = Option<Batch>)]
    batch: FieldUpdate<Object<Batch>>,
    /// Pull: how long a consumer has to acknowledge a message. 30 by default.
    #[serde(default, deserialize_with = "field_update")]
    #[schema(value_type = Option<Seconds>)]
    ack_deadline: FieldUpdate<Seconds>,
    /// Pull: deliveries before a message is a dead letter. By default there is no limit.
    #[serde(default, deserialize_with = "field_update")]
    #[schema(value_type = Option<u32>)]
    max_attempts: FieldUpdate<u32>,
    #[serde(default, deserialize_with = "field_update")]
    #[schema(value_type = Option<String>)]
    description: FieldUpdate<String>,
}

/// `now`, `earliest`, a position or a time. The message there is included.
#[derive(Clone, Copy, Deserialize, ToSchema)]
#[serde(untagged, expecting = r#"expected "now", "earliest", a position or an RFC 3339 time"#)]
#[schema(as = Start)]
enum StartAt {
    Named(NamedStart),
    Position(u64),
    Time(Time),
}

#[derive(Clone, Copy, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum NamedStart {
    Now,
    Earliest,
}

impl SubscriptionRequest {
    pub fn to_new(&self) -> Result<NewSubscription<'_>> {
        let transport = self.transport.ok_or_else(|| {
            Error::invalid(format!("A subscription needs a `transport`: {}.", Transport::WORDS.join(", ")))
        })?;
        self.check_batch(transport)?;
        Ok(NewSubscription {
            transport,
            format: NATIVE,
            identity: self.name.clone().map_or(Identity::Endpoint, Identity::NameInTopic),
            mode: Mode::Upsert,
            start: match self.start {
                None | Some(StartAt::Named(NamedStart::Now)) => Start::Now,
                Some(StartAt::Named(NamedStart::Earliest)) => Start::Earliest,
                Some(StartAt::Position(position)) => Start::Position(position),
                Some(StartAt::Time(time)) => Start::Time(time.0),
            },
            missing: Missing::CreateForAdmin,
            quota: None,
            update: self.to_update(transport)?,
        })
    }

    pub fn to_patch(&self, transport: Transport) -> Result<Update<'_>> {
        self.check_batch(transport)?;
        let present = [self.transport.is_some(), self.name.is_some(), self.start.is_some()];
        match FIXED_FIELDS.into_iter().zip(present).find(|(_, present)| *present) {
            Some((field, _)) => {
                Err(Error::invalid(format!("`{field}` is fixed when a subscription is created.")))
            }
            None => self.to_update(transport),
        }
    }

    /// The broker lets other transports have a batch too, but Belfry's own format supports one only for
    /// those that always send batches.
    fn check_batch(&self, transport: Transport) -> Result<()> {
        let batches = |transport: &Transport| transport.spec().default_batch.is_some();
        if !batches(&transport) && matches!(self.batch, Some(Some(_))) {
            let names: Vec<_> =
                Transport::ALL.iter().copied().filter(batches).map(|one| one.as_str()).collect();
            return Err(Error::invalid(format!(
                "`batch` applies to {} subscriptions only.",
                names.join(" and ")
            )));
        }
        Ok(())
    }

    fn to_update(&self, transport: Transport) -> Result<Update<'_>> {
        let keys = self.keys.as_ref().or_else(|| self.endpoint.as_ref()?.keys());
        let keys = keys.map(BrowserKeys::parse).transpose()?;
        Ok(Update {
            endpoint: self.endpoint.as_ref().map(|endpoint| endpoint.text().into()),
            skip_confirmation: self.skip_confirmation.unwrap_or(false),
            signing_secret: self.signing_secret.as_deref().map(str::parse).transpose()?,
            renew: self.expires_in.is_some(),
            ..Update::new(move |settings| {
                self.apply(settings, transport);
                settings.push_keys = keys.clone().map(Box::new).or(settings.push_keys.take());
                Ok(())
            })
        })
    }

    fn apply(&self, settings: &mut Settings, transport: Transport) {
        set(&mut settings.filter, &self.filter, |filter| filter.0.into());
        set(&mut settings.encrypted, &self.encrypted, |on| on);
        set(&mut settings.ordered, &self.ordered, |on| on);
        set(&mut settings.lease, &self.expires_in, |seconds| Some(seconds.0));
        set(&mut settings.retry_delays, &self.retry_delays, |all| Some(all.iter().map(|s| s.0).collect()));
        set(&mut settings.timeout, &self.timeout, |seconds| Some(seconds.0));
        set(&mut settings.rate_limit, &self.rate_limit, |rate| Some(rate.0));
        set(&mut settings.headers, &self.headers, |headers| headers);
        let batching = settings.batching.or(transport.spec().default_batch);
        set(&mut settings.batching, &self.batch, |batch| batching.map(|before| batch.0.applied_to(before)));
        set(&mut settings.ack_deadline, &self.ack_deadline, |seconds| Some(seconds.0));
        set(&mut settings.max_attempts, &self.max_attempts, Some);
        set(&mut settings.description, &self.description, |text| text);
    }
}

fn set<T: Clone, S: Default>(setting: &mut S, field: &FieldUpdate<T>, convert: impl FnOnce(T) -> S) {
    if let Some(value) = field {
        *setting = value.clone().map(convert).unwrap_or_default();
    }
}
