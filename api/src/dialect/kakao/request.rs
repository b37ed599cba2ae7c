//! What every request starts with: credentials, a project, and perhaps a name and a body.

use std::collections::HashMap;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{FromRequestParts, Path};
use axum::http::HeaderValue;
use axum::http::header::CONTENT_TYPE;
use axum::http::request::Parts;
use belfry_broker::{
    Broker, Caller, Code, Error, ListOrder, Result, State, Subscription, SubscriptionQuery, TopicId,
    TopicName, same_secret,
};
use belfry_delivery::format::kakao::KAKAO;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::error::{Refusal, Reply};
use super::page::Page;
use crate::http::{App, Client, json_body, parse_json};

/// The limit for every request except a publish.
const MAX_BODY_BYTES: usize = 1 << 20;

/// Extracts an authenticated request, in the project that its path names.
pub(super) struct Scope {
    pub app: Arc<App>,
    pub caller: Caller,
    /// The client's organisation. Belfry has nothing above projects, so any id is only repeated in replies.
    pub domain: String,
    /// The name of the topic or subscription in the path. It is empty for a project's lists.
    pub name: String,
    pub content_type: Option<HeaderValue>,
}

#[derive(Deserialize)]
struct Segments {
    domain: String,
    project: String,
    #[serde(default)]
    name: String,
}

impl FromRequestParts<Arc<App>> for Scope {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Reply<Self> {
        let client = Client::of(parts, app);
        let (Some(id), Some(secret)) =
            (parts.headers.get("credential-id"), parts.headers.get("credential-secret"))
        else {
            let detail = "Send a key's id as the header Credential-ID, and its secret as Credential-Secret.";
            return Err(Code::Unauthenticated.because(detail).into());
        };
        let proves = |own: &str| same_secret(own.as_bytes(), secret.as_bytes());
        let caller = app.authenticate_key(client, id.to_str().unwrap_or_default(), proves).await?;
        let Path(Segments { domain, project, name }) = Path::from_request_parts(parts, app)
            .await
            .map_err(|_| Error::invalid("The path is not UTF-8."))?;
        let caller = app.broker.in_project(&caller, &project).await?;
        let content_type = parts.headers.get(CONTENT_TYPE).cloned();
        Ok(Self { caller, app: app.clone(), domain, name, content_type })
    }
}

impl Scope {
    pub fn broker(&self) -> &Broker {
        &self.app.broker
    }

    pub fn topic_name(&self) -> Result<TopicName> {
        self.name.parse()
    }

    pub async fn subscription(&self) -> Result<Arc<Subscription>> {
        self.broker().subscription_named(&self.caller, KAKAO.name, None, &self.name).await
    }

    /// A page of the subscriptions created through this API, in one topic or in the whole project.
    pub async fn subscriptions(
        &self,
        topic: Option<&TopicName>,
        page: &Page,
    ) -> Result<Vec<Arc<Subscription>>> {
        self.broker()
            .subscription_page(&self.caller, by_name(topic, page.after()), page.wanted(), is_live)
            .await
    }

    /// How many subscriptions were created through this API, in one topic or in each of the project's.
    pub async fn subscription_counts(&self, topic: Option<&TopicName>) -> Result<HashMap<TopicId, usize>> {
        let mut query = by_name(topic, "");
        let mut counts = self.broker().count_subscriptions(&self.caller, query).await?;
        query.state = Some(State::Expired);
        for (topic, expired) in self.broker().count_subscriptions(&self.caller, query).await? {
            counts.entry(topic).and_modify(|count| *count = count.saturating_sub(expired));
        }
        Ok(counts)
    }

    pub async fn subscription_count(&self, topic: &TopicName) -> Result<usize> {
        Ok(self.subscription_counts(Some(topic)).await?.into_values().sum())
    }

    /// An empty body counts as `{}`. Unknown members are ignored, since clients send back output-only
    /// members.
    pub async fn json<T: DeserializeOwned>(&self, body: Body) -> Reply<T> {
        let payload = self.app.read_body(body, MAX_BODY_BYTES).await?;
        let bytes = if payload.is_empty() { b"{}" } else { &payload[..] };
        Ok(parse_json(&json_body(self.content_type.as_ref(), bytes)?)?)
    }
}

fn by_name<'a>(topic: Option<&'a TopicName>, after: &'a str) -> SubscriptionQuery<'a> {
    let mut query = SubscriptionQuery::default();
    (query.topic, query.format, query.order) = (topic, Some(KAKAO.name), ListOrder::ByName(after));
    query
}

fn is_live(subscription: &Subscription) -> bool {
    subscription.state() != State::Expired
}
