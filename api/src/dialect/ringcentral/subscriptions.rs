//! Creating, listing, reading, changing, renewing and deleting subscriptions.

use std::sync::Arc;

use axum::http::HeaderValue;
use axum::http::StatusCode;
use belfry_broker::{
    Code, Identity, Key, Missing, Mode, NewSubscription, Role, Settings, Start, State, Subscription,
    SubscriptionId, SubscriptionQuery, TopicName, Transport, Update,
};
use belfry_delivery::format::ringcentral::{Extension, FORMAT, Profile, TOPIC};
use serde_json::{Value, json};
use uuid::Uuid;

use super::encryption::Encryption;
use super::error::{Failure, Result};
use super::filters::{EventFilters, check_reminders};
use super::handshake;
use super::login::Session;
use super::pubnub::{self, Channel};
use super::reply::{Answer, ok};
use super::resource::{
    BASE_PATH, DeliveryMode, check_same_destination, collection_uri, lifetime, resource, verification_token,
};
use crate::http::{App, json_body, parse_json};

/// An id is `None` if it is not a UUID. That error is reported only to a caller who has logged in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Call {
    Create,
    List,
    Get(Option<SubscriptionId>),
    Modify(Option<SubscriptionId>),
    Renew(Option<SubscriptionId>),
    Delete(Option<SubscriptionId>),
}

impl Call {
    pub fn of(method: &str, path: &str) -> Result<Self> {
        let rest = path.trim_end_matches('/').strip_prefix(BASE_PATH).ok_or_else(Failure::no_route)?;
        let id = |text| Uuid::try_parse(text).ok().map(|id| SubscriptionId(id.as_u128()));
        Ok(match (method, &rest.split('/').collect::<Vec<_>>()[..]) {
            ("POST", [""]) => Self::Create,
            ("GET", [""]) => Self::List,
            ("GET", ["", text]) => Self::Get(id(text)),
            ("PUT", ["", text]) => Self::Modify(id(text)),
            ("DELETE", ["", text]) => Self::Delete(id(text)),
            ("POST", ["", text, "renew"]) => Self::Renew(id(text)),
            (_, [""] | ["", _] | ["", _, "renew"]) => return Err(Failure::wrong_method()),
            _ => return Err(Failure::no_route()),
        })
    }

    pub fn rate_group(self) -> &'static str {
        match self {
            Self::Create | Self::Modify(_) | Self::Delete(_) => "medium",
            Self::List | Self::Get(_) | Self::Renew(_) => "light",
        }
    }
}

/// An empty body is null, whatever its content type.
pub(super) fn request_body(content_type: Option<&HeaderValue>, bytes: &[u8]) -> Result<Value> {
    let text = json_body(content_type, bytes)?;
    Ok(if text.trim().is_empty() { Value::Null } else { parse_json(&text)? })
}

/// Identifies the socket that a call arrived on.
pub(super) struct SocketId {
    /// The name of the socket's subscription. It stays the same across recoveries.
    pub name: String,
    /// Identifies this one connection.
    pub holder: String,
}

/// The subscriptions of one user and client.
pub(super) struct Subscriptions<'a> {
    app: &'a App,
    session: &'a Session,
    key: &'a Key,
    topic: TopicName,
    socket_id: Option<&'a SocketId>,
}

impl<'a> Subscriptions<'a> {
    pub fn new(app: &'a App, session: &'a Session, socket_id: Option<&'a SocketId>) -> Result<Self> {
        let key = session.caller.require_on(Role::Subscribe, TOPIC)?;
        Ok(Self { app, session, key, topic: TOPIC.parse()?, socket_id })
    }

    pub async fn answer(&self, call: Call, body: &Value) -> Result<Answer> {
        if matches!(call, Call::Create | Call::Modify(_)) && !(body.is_object() || body.is_null()) {
            return Err(Failure::bad("CMN-103", "The body must be a JSON object"));
        }
        let subscription = match call {
            Call::Create => self.create(body).await?,
            Call::Get(id) => self.find(id).await?,
            Call::Modify(id) | Call::Renew(id) => self.modify(id, body).await?,
            Call::List => {
                let records: Vec<_> = self.list().await?.iter().map(|one| resource(self.app, one)).collect();
                return Ok(ok(json!({"uri": collection_uri(self.app), "records": records})));
            }
            Call::Delete(id) => {
                self.app.broker.delete_subscription(&self.session.caller, self.find(id).await?.id).await?;
                return Ok((StatusCode::NO_CONTENT, None));
            }
        };
        Ok(ok(resource(self.app, &subscription)))
    }

    /// The subscription of the socket that this call arrived on.
    pub async fn of_socket(&self) -> Result<Option<Arc<Subscription>>> {
        let Some(socket_id) = self.socket_id else { return Ok(None) };
        let caller = &self.session.caller;
        match self
            .app
            .broker
            .subscription_named(caller, FORMAT.name, Some(&self.topic), &socket_id.name)
            .await
        {
            Err(error) if error.code == Code::SubscriptionNotFound => Ok(None),
            found => Ok(Some(found?)),
        }
    }

    fn is_live_and_ours(&self, subscription: &Subscription) -> bool {
        subscription.format == FORMAT.name
            && subscription.owner == self.key.owner
            && *subscription.project == *self.key.project
            && subscription.state() != State::Expired
    }

    fn is_own(&self, subscription: &Subscription) -> bool {
        self.is_live_and_ours(subscription)
            && Profile::of(&subscription.settings).client == self.session.client
    }

    async fn find(&self, id: Option<SubscriptionId>) -> Result<Arc<Subscription>> {
        let id = id.ok_or_else(Failure::no_subscription)?;
        let found = self.app.broker.subscription_with_secrets(&self.session.caller, id).await?;
        Some(found).filter(|found| self.is_own(found)).ok_or_else(Failure::no_subscription)
    }

    /// The user's subscriptions, through any client.
    async fn of_user(&self) -> Result<Vec<Arc<Subscription>>> {
        let mut query = SubscriptionQuery::default();
        (query.topic, query.owner, query.format) =
            (Some(&self.topic), Some(self.key.owner.as_str()), Some(FORMAT.name));
        let ours = |subscription: &Subscription| self.is_live_and_ours(subscription);
        match self.app.broker.subscription_page(&self.session.caller, query, usize::MAX, ours).await {
            Err(error) if error.code == Code::TopicNotFound => Ok(Vec::new()),
            listed => Ok(listed?),
        }
    }

    async fn list(&self) -> Result<Vec<Arc<Subscription>>> {
        Ok(self.of_user().await?.into_iter().filter(|subscription| self.is_own(subscription)).collect())
    }

    async fn create(&self, body: &Value) -> Result<Arc<Subscription>> {
        let (broker, caller) = (&self.app.broker, &self.session.caller);
        let filters = EventFilters::parse(&body["eventFilters"], &self.key.rights)?;
        let mode = DeliveryMode::parse(&body["deliveryMode"])?;
        let encryption = Encryption::parse(body, mode.transport())?;
        let lifetime = lifetime(mode.transport(), &body["expiresIn"])?;
        check_reminders(filters.reminders(), lifetime)?;
        let (socket_id, replaced) = match mode {
            DeliveryMode::WebSocket => {
                (Some(self.socket_id.ok_or_else(only_over_its_socket)?), self.of_socket().await?)
            }
            _ => (None, None),
        };
        let max = self.app.settings.ringcentral_max_subscriptions;
        if replaced.is_none() && self.of_user().await?.len() >= max {
            return Err(Failure::forbidden("SUB-505", format!("Subscriptions limit of {max} exceeded")));
        }

        let channel = Channel::new(encryption.key.map(|(key, _)| key));
        let mut update = Update::new(|settings: &mut Settings| {
            let mut profile = Profile {
                extension_id: Extension::of(&self.key.rights).id.into(),
                client: self.session.client.clone(),
                holder: socket_id.map(|socket_id| socket_id.holder.clone()),
                ..Profile::default()
            };
            filters.apply(settings, &mut profile);
            settings.lease = Some(lifetime);
            match mode {
                DeliveryMode::WebHook { verification_token, .. } => {
                    settings.timeout = Some(handshake::TIMEOUT);
                    set_verification_token(settings, verification_token);
                }
                DeliveryMode::WebSocket => settings.reminders = None,
                DeliveryMode::PubNub => {
                    encryption.apply(&mut profile);
                    settings.retention = Some(pubnub::RETENTION);
                    channel.store(settings);
                }
            }
            profile.store(settings);
            Ok(())
        });
        if let DeliveryMode::WebHook { address, .. } = mode {
            handshake::validate(self.app, address).await?;
            (update.endpoint, update.endpoint_agreed) = (Some(address.into()), true);
        }
        if let Some(replaced) = replaced {
            broker.delete_subscription(caller, replaced.id).await?;
        }
        let new = NewSubscription {
            transport: mode.transport(),
            format: FORMAT,
            identity: socket_id
                .map_or(Identity::None, |socket_id| Identity::NameInTopic(socket_id.name.clone())),
            mode: Mode::CreateOnly,
            start: Start::Now,
            missing: Missing::Create(Box::default()),
            quota: None,
            update,
        };
        Ok(broker.subscribe(caller, &self.topic, new).await?.0)
    }

    /// A change always renews the subscription too, and a renewal is a change that usually has no body.
    async fn modify(&self, id: Option<SubscriptionId>, body: &Value) -> Result<Arc<Subscription>> {
        let current = self.find(id).await?;
        let transport = current.transport;
        if transport == Transport::WebSocket
            && current.name.as_ref() != self.socket_id.map(|socket_id| &socket_id.name)
        {
            return Err(only_over_its_socket());
        }
        let encryption = Encryption::parse(body, transport)?;
        if let Some((key, name)) = encryption.key
            && !Channel::of(&current).is_some_and(|channel| channel.has_key(&key))
        {
            return Err(Failure::parameter(name).because("It cannot change. Create a new subscription."));
        }
        check_same_destination(&body["deliveryMode"], &current)?;
        let token = verification_token(&body["deliveryMode"])?.filter(|_| transport == Transport::Webhook);
        let given = Some(&body["eventFilters"]).filter(|list| !list.is_null());
        let filters = given.map(|list| EventFilters::parse(list, &self.key.rights)).transpose()?;
        let lifetime = lifetime(transport, &body["expiresIn"])?;
        // A plain renewal is never refused.
        if filters.is_some() || !body["expiresIn"].is_null() {
            check_reminders(
                filters.as_ref().map_or(current.settings.reminders, EventFilters::reminders),
                lifetime,
            )?;
        }
        let mut update = Update::new(|settings: &mut Settings| {
            settings.lease = Some(lifetime);
            set_verification_token(settings, token);
            let mut profile = Profile::of(settings);
            if let Some(filters) = &filters {
                filters.apply(settings, &mut profile);
            }
            if transport == Transport::Pull {
                encryption.apply(&mut profile);
            }
            profile.store(settings);
            // A socket's subscription renews itself, so it needs no reminders.
            settings.reminders = settings.reminders.filter(|_| transport != Transport::WebSocket);
            Ok(())
        });
        update.renew = true;
        Ok(self.app.broker.update_subscription(&self.session.caller, current.id, update).await?)
    }
}

fn set_verification_token(settings: &mut Settings, token: Option<&str>) {
    settings.headers.extend(token.map(|token| ("Verification-Token".into(), token.into())));
}

fn only_over_its_socket() -> Failure {
    Failure::forbidden("SUB-528", "A WebSocket subscription is created and changed over its own socket")
}
