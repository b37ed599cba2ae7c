//! A key: an id and a secret in a project, with its rights.

use std::num::NonZeroU32;
use std::time::Duration;

use belfry_entity::api_key;
use governor::clock::Clock;
use governor::middleware::StateInformationMiddleware;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use serde::{Deserialize, Serialize};

use crate::model::event::check_event_access;
use crate::model::text::check_name;
use crate::model::word::words;
use crate::model::{
    Code, DIRECT_TOPIC, Error, Filter, Metadata, OWN_TYPE_PREFIX, Pattern, Result, Sealer, Subscription,
    Timestamp,
};

words!(Role, "role" {
    Publish = "publish",
    Subscribe = "subscribe",
    Admin = "admin",
});

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rights {
    pub role: Role,
    /// None means every topic.
    pub topics: Option<Vec<Pattern>>,
    /// Added to every subscription that the key makes, and to what it reads.
    pub filter: Filter,
    /// Requests per second.
    pub rate_limit: Option<f64>,
    pub name: Option<String>,
    pub metadata: Metadata,
}

impl Rights {
    /// All that the role allows.
    pub fn of(role: Role) -> Self {
        let (filter, metadata) = Default::default();
        Self { role, topics: None, filter, rate_limit: None, name: None, metadata }
    }

    pub fn covers(&self, topic: &str) -> bool {
        (self.role == Role::Admin || topic != DIRECT_TOPIC)
            && self.topics.as_ref().is_none_or(|topics| topics.iter().any(|t| t.matches(topic)))
    }

    /// Whether a key of the subscription's owner, with these rights, may receive all of the subscription's
    /// messages.
    pub(crate) fn may_receive(&self, subscription: &Subscription) -> bool {
        self.role != Role::Publish
            && self.covers(&subscription.topic)
            && check_event_access(&subscription.topic, Role::Subscribe, self.role).is_ok()
            && subscription.key_filter.is_within(&self.filter)
    }

    pub(crate) fn is_within(&self, wide: &Self) -> bool {
        (wide.role == Role::Admin || wide.role == self.role)
            && Pattern::all_within(self.topics.as_deref(), wide.topics.as_deref())
            && self.filter.is_within(&wide.filter)
            && wide.rate_limit.is_none_or(|wide| self.rate_limit.is_some_and(|own| own <= wide))
    }

    /// Refuses values that exceed a limit.
    pub fn check(&self) -> Result<()> {
        if self.topics.as_ref().is_some_and(|topics| !(1..=100).contains(&topics.len())) {
            return Err(Error::invalid("`topics` must list 1 to 100 patterns. Leave it out for all."));
        }
        for pattern in self.topics.iter().flatten() {
            pattern.check("A topic pattern")?;
        }
        if let Some(name) = &self.name {
            check_name("A key's name", name, 255)?;
        }
        check_rate(self.rate_limit)?;
        self.filter.check()
    }
}

pub(crate) fn check_rate(rate: Option<f64>) -> Result<()> {
    if rate.is_some_and(|rate| !(1e-5..=1e6).contains(&rate)) {
        return Err(Error::invalid("`rate_limit` must be between 0.00001 and 1000000 per second."));
    }
    Ok(())
}

/// A quota of `rate` per second, which allows a burst of as many as accrue in `burst`.
pub fn rate_quota(rate: f64, burst: Duration) -> Option<Quota> {
    let cells = NonZeroU32::new((rate * burst.as_secs_f64()) as u32).unwrap_or(NonZeroU32::MIN);
    Some(Quota::with_period(Duration::try_from_secs_f64(rate.recip()).ok()?)?.allow_burst(cells))
}

pub struct Key {
    pub id: String,
    pub project: String,
    pub owner: String,
    /// Whether this is the root key, the only one that works in every project.
    pub root: bool,
    pub rights: Rights,
    pub created_at: Timestamp,
    secret: String,
    limiter: Option<DefaultDirectRateLimiter<StateInformationMiddleware>>,
}

impl Key {
    pub(crate) fn new(id: String, secret: String, project: String, owner: String, rights: Rights) -> Self {
        let quota = rights.rate_limit.and_then(|rate| rate_quota(rate, Duration::from_secs(1)));
        let limiter = quota.map(|quota| RateLimiter::direct(quota).with_middleware());
        Self { id, project, owner, root: false, rights, created_at: Timestamp::now(), secret, limiter }
    }

    pub fn secret(&self) -> &str {
        &self.secret
    }

    /// Whether it represents a credential that an API has checked by itself. Such a key is not stored.
    pub(crate) fn is_preauthenticated(&self) -> bool {
        self.id.is_empty()
    }

    /// `<id>.<secret>`.
    pub fn token(&self) -> String {
        format!("{}.{}", self.id, self.secret)
    }

    /// Counts one request against the key's rate limit.
    pub(super) fn spend(&self) -> Result<Option<u32>> {
        let Some(limiter) = &self.limiter else { return Ok(None) };
        limiter.check().map(|state| Some(state.remaining_burst_capacity())).map_err(|refusal| {
            Code::RateLimited
                .because("This key is over its rate limit. Slow down.")
                .retry_after(refusal.wait_time_from(limiter.clock().now()))
        })
    }

    pub(crate) fn from_row(row: api_key::Model, sealer: &Sealer) -> Result<Self> {
        let secret = sealer.open(row.id.as_bytes(), &row.secret)?;
        let secret = String::from_utf8(secret).map_err(|_| Error::damaged("key"))?;
        let key = Self::new(row.id, secret, row.project, row.owner, serde_json::from_str(&row.rights)?);
        Ok(Self { root: row.root, created_at: Timestamp::from_micros(row.created_at), ..key })
    }

    pub(crate) fn to_row(&self, sealer: &Sealer) -> Result<api_key::Model> {
        Ok(api_key::Model {
            id: self.id.clone(),
            project: self.project.clone(),
            owner: self.owner.clone(),
            root: self.root,
            rights: serde_json::to_string(&self.rights)?,
            secret: sealer.seal(self.id.as_bytes(), self.secret.as_bytes())?,
            created_at: self.created_at.micros(),
        })
    }
}

pub struct NewKey {
    /// Topics, a filter and a rate limit that are left out are those of the key that makes this one.
    pub rights: Rights,
    /// Defaults to the new key's id.
    pub owner: Option<String>,
}

pub(crate) fn check_owner(owner: &str) -> Result<()> {
    check_name("An owner", owner, 255)?;
    if owner.starts_with(OWN_TYPE_PREFIX) {
        return Err(Error::invalid("Owners that start with `belfry.` are Belfry's own."));
    }
    Ok(())
}
