//! Outgoing webhooks: the subscriptions that the channel rules define.
//!
//! The channels that match a pattern cannot be listed in advance. So each webhook is created when its
//! channel is first used through this API, or at start-up if the channel exists by then.

use std::collections::HashSet;
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use axum::http::Method;
use belfry_broker::{
    Broker, Caller, Class, Code, DEFAULT_PROJECT, Endpoint, Identity, ListOrder, Mode, NewSubscription,
    Result, Rights, Role, Settings, Start, State, Subscription, SubscriptionQuery, TopicName, Transport,
    Update,
};
use belfry_config::WebhookRule;
use belfry_delivery::format::dsps::{WEBHOOK, is_id, set_method};
use regex::{Captures, Regex};
use url::Url;

use super::error::Refusal;
use super::rules::{Policy, Rules};
use super::template::Template;

const OWNER: &str = "belfry.dsps-webhooks";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
const DEFAULT_RETRY_MILLIS: [u64; 3] = [3000, 4500, 6750];
const RULE_REMOVED: &str = "No rule in `dsps_channels` calls for this webhook any more.";
/// The publisher may be anonymous, so this does not name the operator's URL.
const REFUSED: &str = "The message was not published: the URL or a header of this channel's outgoing webhook is \
    refused. The server's log says why. The operator can correct `dsps_channels` or `allow_networks`.";

/// A webhook as a rule defines it, with placeholders.
pub(super) struct Hook {
    url: Template,
    method: Method,
    headers: Vec<(String, Template)>,
    timeout: Duration,
    retry_delays: Vec<Duration>,
}

/// A webhook with its placeholders filled in for one channel.
pub(super) struct Target {
    name: String,
    url: String,
    settings: Settings,
}

impl Hook {
    pub fn new(rule: &WebhookRule, pattern: &Regex) -> Result<Self, String> {
        let method = match rule.method.as_deref() {
            None | Some("PUT") => Method::PUT,
            Some("POST") => Method::POST,
            Some("PATCH") => Method::PATCH,
            Some(_) => return Err("a webhook's `method` must be PUT, POST or PATCH".into()),
        };
        let headers = (rule.headers.iter())
            .map(|(name, value)| Ok((name.clone(), Template::new(value.expose(), pattern)?)));
        let hook = Self {
            url: Template::new(rule.url.expose(), pattern)?,
            method,
            headers: headers.collect::<Result<_, String>>()?,
            timeout: rule.timeout.map_or(DEFAULT_TIMEOUT, |timeout| timeout.0),
            retry_delays: match &rule.retry_delays {
                Some(delays) => delays.iter().map(|delay| delay.0).collect(),
                None => DEFAULT_RETRY_MILLIS.map(Duration::from_millis).into(),
            },
        };
        let sample = hook.target(|template| template.fill_with(|_| "a"));
        (Endpoint::parse(Transport::Webhook, &sample.url).and(sample.settings.check(Transport::Webhook)))
            .map_err(|error| format!("a webhook is not valid: {error}"))?;
        Ok(hook)
    }

    /// A URL with the webhook's host, unless the host depends on the channel.
    pub fn fixed_host(&self) -> Option<Url> {
        let [one, other] = ["a", "b"].map(|group| Url::parse(&self.url.fill_with(|_| group)).ok());
        one.zip(other).filter(|(one, other)| one.host() == other.host()).map(|(one, _)| one)
    }

    pub fn fill(&self, groups: &Captures) -> Target {
        self.target(|template| template.fill(groups))
    }

    fn target(&self, fill: impl Fn(&Template) -> String) -> Target {
        let url = fill(&self.url);
        let mut settings = Settings {
            headers: self.headers.iter().map(|(name, value)| (name.clone(), fill(value))).collect(),
            timeout: Some(self.timeout),
            retry_delays: Some(self.retry_delays.clone()),
            ..Settings::default()
        };
        set_method(&mut settings, &self.method);
        // The name comes from the URL, so that editing or reordering rules never sends a backlog to
        // another endpoint.
        let name = format!("dsps-{}", hex::encode(&digest(&SHA256, url.as_bytes()).as_ref()[..8]));
        Target { name, url, settings }
    }
}

/// What becomes of a request if a webhook's URL or headers, as filled in for its channel, are refused.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum IfRefused {
    /// For a publish, whose message that webhook would miss.
    Fail,
    /// For what loses no message. The log has the reason.
    GoOn,
}

/// Creates any of the channel's webhooks that do not exist yet.
pub(super) async fn ensure_exist(
    broker: &Broker,
    channel: &TopicName,
    policy: &Policy<'_>,
    if_refused: IfRefused,
) -> Result<(), Refusal> {
    for target in policy.webhooks() {
        match broker.subscription_named(&operator(), WEBHOOK.name, Some(channel), &target.name).await {
            Err(error) if error.code == Code::SubscriptionNotFound => {
                if put(broker, channel, policy, &target).await? == Put::Refused
                    && if_refused == IfRefused::Fail
                {
                    return Err(Refusal::UnsupportedChannel(REFUSED.into()));
                }
            }
            found => drop(found?),
        }
    }
    Ok(())
}

/// Applies the rules to the channels that exist. A webhook that no rule defines any more is suspended,
/// which keeps its backlog and its dead letters.
pub(super) async fn reconcile(broker: &Broker, rules: &Rules) -> Result<()> {
    let (caller, mut wanted) = (operator(), HashSet::new());
    for topic in broker.topics(&caller).await?.iter().filter(|topic| is_id(&topic.name)) {
        let (channel, Some(policy)) = (topic.name.parse()?, rules.for_channel(&topic.name)) else { continue };
        for target in policy.webhooks() {
            let found = broker.subscription_named(&caller, WEBHOOK.name, Some(&channel), &target.name).await;
            // Most webhooks already match their rule, and then start-up writes nothing.
            if !found.is_ok_and(|found| target.applied_to(&found.settings) == found.settings) {
                put(broker, &channel, &policy, &target).await?;
            }
            wanted.insert((topic.id, Some(target.name)));
        }
    }
    let mut hooks = SubscriptionQuery::default();
    (hooks.format, hooks.order) = (Some(WEBHOOK.name), ListOrder::ByName(""));
    let is_out_of_step = |hook: &Subscription| {
        !wanted.contains(&(hook.topic_id, hook.name.clone())) || hook.state_reason() == Some(RULE_REMOVED)
    };
    for hook in &broker.subscription_page(&caller, hooks, usize::MAX, is_out_of_step).await? {
        let is_wanted = wanted.contains(&(hook.topic_id, hook.name.clone()));
        if is_wanted && hook.state_reason() == Some(RULE_REMOVED) {
            broker.resume(&caller, hook.id).await?;
        } else if !is_wanted && matches!(hook.state(), State::Active | State::Suspended) {
            broker.suspend_deliberately(hook, RULE_REMOVED).await?;
        }
    }
    Ok(())
}

impl Target {
    /// Keeps the other settings that an admin has changed, such as a filter or a rate limit.
    fn applied_to(&self, settings: &Settings) -> Settings {
        let Settings { headers, timeout, retry_delays, metadata, .. } = self.settings.clone();
        Settings { headers, timeout, retry_delays, metadata, ..settings.clone() }
    }
}

#[derive(PartialEq, Eq)]
enum Put {
    Done,
    /// A sensitive topic has no webhook, since this format cannot be encrypted.
    Sensitive,
    Refused,
}

async fn put(broker: &Broker, channel: &TopicName, policy: &Policy<'_>, target: &Target) -> Result<Put> {
    let mut update = Update::new(|settings| {
        *settings = target.applied_to(settings);
        Ok(())
    });
    // The operator has named the endpoint in the settings, so confirmation is skipped.
    (update.endpoint, update.skip_confirmation) = (Some(target.url.clone()), true);
    let new = NewSubscription {
        transport: Transport::Webhook,
        format: WEBHOOK,
        identity: Identity::NameInTopic(target.name.clone()),
        mode: Mode::Upsert,
        start: Start::Now,
        missing: policy.create_topic(),
        quota: None,
        update,
    };
    match broker.subscribe(&operator(), channel, new).await {
        Err(error) if error.code.class() == Class::Invalid => {
            if is_sensitive(broker, channel).await? {
                return Ok(Put::Sensitive);
            }
            tracing::error!(%error, channel = &**channel, "cannot create a channel's outgoing webhook");
            Ok(Put::Refused)
        }
        // It exists but is set aside, and gets its backlog once it has been repaired.
        Err(error) if matches!(error.code, Code::Internal | Code::SubscriptionNotFound) => {
            tracing::error!(%error, channel = &**channel, "cannot read a channel's outgoing webhook");
            Ok(Put::Done)
        }
        other => other.map(|_| Put::Done),
    }
}

async fn is_sensitive(broker: &Broker, channel: &TopicName) -> Result<bool> {
    match broker.topic(&operator(), channel).await {
        Err(error) if error.code == Code::TopicNotFound => Ok(false),
        found => Ok(found?.settings.sensitive),
    }
}

fn operator() -> Caller {
    Caller::preauthenticated(DEFAULT_PROJECT, OWNER, Rights::of(Role::Admin))
}
