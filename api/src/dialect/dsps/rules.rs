//! The channel rules in the settings. Every rule whose pattern matches a channel applies to it.

use std::time::Duration;

use belfry_broker::{Missing, Timestamp, TopicSettings};
use belfry_config::{ChannelRule, Settings};
use belfry_delivery::Outbound;
use regex::{Captures, Regex};

use super::jwt::{JwtRequirements, Token};
use super::webhooks::{Hook, Target};

pub(super) struct Rules {
    rules: Vec<Rule>,
    default_expiry: Duration,
}

struct Rule {
    pattern: Regex,
    open: bool,
    expiry: Option<Duration>,
    jwt: Option<JwtRequirements>,
    hooks: Vec<Hook>,
}

impl Rule {
    fn new(rule: &ChannelRule) -> Result<Self, String> {
        // The pattern is parsed alone first, so that a stray bracket cannot break out of the anchors.
        let pattern = (Regex::new(&rule.pattern)
            .and_then(|_| Regex::new(&format!("^(?:{})$", rule.pattern))))
        .map_err(|error| format!("`pattern` is no regular expression: {error}"))?;
        if rule.open && rule.jwt.is_some() {
            return Err("a rule cannot both be `open` and have `jwt`".into());
        }
        if rule.expire.is_some_and(|expiry| expiry.0.is_zero()) {
            return Err("`expire` must be more than 0".into());
        }
        Ok(Self {
            open: rule.open,
            expiry: rule.expire.map(|expiry| expiry.0),
            jwt: rule.jwt.as_ref().map(|jwt| JwtRequirements::new(jwt, &pattern)).transpose()?,
            hooks: rule.webhooks.iter().map(|hook| Hook::new(hook, &pattern)).collect::<Result<_, _>>()?,
            pattern,
        })
    }
}

impl Rules {
    pub fn new(settings: &Settings) -> Result<Self, String> {
        let rules = (settings.dsps_channels.0.iter().zip(1..))
            .map(|(rule, number)| Rule::new(rule).map_err(|problem| format!("in rule {number}, {problem}")));
        Ok(Self { rules: rules.collect::<Result<_, _>>()?, default_expiry: settings.dsps_expire })
    }

    /// Fails if the address guard would refuse a webhook, so the mistake is found before any message is
    /// sent to it.
    pub async fn check_addresses(&self, outbound: &Outbound) -> Result<(), String> {
        for (rule, number) in self.rules.iter().zip(1..) {
            for url in rule.hooks.iter().filter_map(Hook::fixed_host) {
                let checked = outbound.transports.http.check(&url).await;
                checked.map_err(|problem| format!("in rule {number}, a webhook is refused: {problem}"))?;
            }
        }
        Ok(())
    }

    /// Returns `None` if there are rules but none of them matches this channel.
    pub fn for_channel<'a>(&'a self, channel: &'a str) -> Option<Policy<'a>> {
        let matched = self.rules.iter().filter_map(|rule| Some((rule, rule.pattern.captures(channel)?)));
        let policy = Policy { matched: matched.collect(), ..self.default_policy() };
        (self.rules.is_empty() || !policy.matched.is_empty()).then_some(policy)
    }

    /// The policy of a channel to which no rule applies.
    pub fn default_policy(&self) -> Policy<'_> {
        Policy { matched: Vec::new(), default_expiry: self.default_expiry }
    }

    /// The longest time after its expiry for which any rule still accepts a token.
    pub fn longest_leeway(&self) -> Duration {
        self.rules.iter().filter_map(|rule| Some(rule.jwt.as_ref()?.leeway)).max().unwrap_or_default()
    }
}

/// The combined rules for one channel.
pub(super) struct Policy<'a> {
    matched: Vec<(&'a Rule, Captures<'a>)>,
    default_expiry: Duration,
}

impl Policy<'_> {
    /// A rule that requires a token overrides one that opens the channel.
    pub fn is_open(&self) -> bool {
        self.matched.iter().any(|(rule, _)| rule.open) && self.requirements().next().is_none()
    }

    /// The error names what is at fault.
    pub fn admit(&self, token: &Token, now: Timestamp) -> Result<(), &str> {
        self.requirements().next().ok_or("no rule for this channel accepts tokens")?;
        self.requirements().try_for_each(|(requirements, groups)| requirements.check(token, groups, now))
    }

    fn requirements(&self) -> impl Iterator<Item = (&JwtRequirements, &Captures<'_>)> {
        self.matched.iter().filter_map(|(rule, groups)| Some((rule.jwt.as_ref()?, groups)))
    }

    /// How long an unused subscriber lives.
    pub fn expiry(&self) -> Duration {
        self.matched.iter().filter_map(|(rule, _)| rule.expiry).max().unwrap_or(self.default_expiry)
    }

    /// The topic gets the default retention, since other APIs share it. That is raised to the
    /// subscribers' expiry if it is shorter.
    pub fn create_topic(&self) -> Missing {
        let mut settings = TopicSettings::default();
        settings.retention = settings.retention.map(|default| default.max(self.expiry()));
        Missing::Create(Box::new(settings))
    }

    pub fn webhooks(&self) -> Vec<Target> {
        let hooks =
            self.matched.iter().flat_map(|(rule, groups)| rule.hooks.iter().map(|hook| hook.fill(groups)));
        hooks.collect()
    }
}
