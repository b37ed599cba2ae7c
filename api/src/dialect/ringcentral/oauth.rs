//! Issuing, refreshing and revoking tokens. The client and the user are both keys, often the same.

use std::collections::HashMap;
use std::time::Duration;

use axum::http::{HeaderMap, StatusCode};
use belfry_broker::{Caller, Code, Error, Key, Timestamp, random_token, same_secret};
use belfry_delivery::format::ringcentral::Extension;
use serde_json::json;

use super::error::{Failure, Result};
use super::login::{Lifetimes, Login, Revocations, SPACE, login_of};
use super::reply::{Answer, Meter, ok};
use crate::http::{App, Client, basic};

const JWT_BEARER: &str = "urn:ietf:params:oauth:grant-type:jwt-bearer";
const SCOPE: &str = "SubscriptionWebhook SubscriptionWebSocket SubscriptionPubNub";
const LONGEST_REFRESH_SECONDS: i64 = 604_800;

pub(super) struct Request<'a> {
    app: &'a App,
    address: Client,
    basic: Option<(String, String)>,
    form: HashMap<String, String>,
}

fn invalid_grant() -> Failure {
    Failure::bad("OAU-140", "Invalid resource owner credentials").oauth("invalid_grant")
}

fn invalid_request(name: &'static str) -> Failure {
    Failure::parameter(name).oauth("invalid_request")
}

fn key_of(caller: &Caller) -> Result<&Key> {
    caller.key().ok_or_else(invalid_grant)
}

impl<'a> Request<'a> {
    pub fn new(app: &'a App, address: Client, headers: &HeaderMap, body: &[u8]) -> Result<Self> {
        let form = serde_urlencoded::from_bytes(body).map_err(|_| invalid_request("grant_type"))?;
        Ok(Self { app, address, basic: basic(headers), form })
    }

    pub async fn token(&self, meter: &mut Meter) -> Result<Answer> {
        let client = self.client().await?;
        let (lifetimes, now) = (self.lifetimes()?, Timestamp::now());
        let (id, secret) = match self.field("grant_type") {
            JWT_BEARER => self.field("assertion").split_once('.').unwrap_or_default(),
            "password" => {
                // Some SDKs append `*` and the extension to the name.
                (self.field("username").split('*').next().unwrap_or_default(), self.field("password"))
            }
            "refresh_token" => return self.refresh(&client, lifetimes, now, meter).await,
            "" => return Err(invalid_request("grant_type")),
            _ => {
                let message = "The client is not authorized to use this grant type";
                return Err(Failure::bad("OAU-251", message).oauth("unauthorized_client"));
            }
        };
        let user = self.app.broker.verify_key(id, |own| same_secret(own.as_bytes(), secret.as_bytes())).await;
        let user = user.map_err(|error| self.refusal(error, invalid_grant()))?;
        if user.project() != client.project() {
            return Err(self.wrong(invalid_grant()));
        }
        meter.count(&user)?;
        let endpoint_id = match self.field("endpoint_id") {
            "" => random_token(22),
            given if given.len() > 64 => return Err(invalid_request("endpoint_id")),
            given => given.into(),
        };
        let login = Login::new(key_of(&user)?, key_of(&client)?, endpoint_id, lifetimes, now);
        self.app.broker.put_record(SPACE, &login.id, &login, login.kept_until()).await?;
        grant(&login, &user, now)
    }

    async fn refresh(
        &self,
        client: &Caller,
        lifetimes: Lifetimes,
        now: Timestamp,
        meter: &mut Meter,
    ) -> Result<Answer> {
        let token = self.field("refresh_token");
        let login =
            self.login_of(client, token).await?.and_then(|login| login.refreshed(token, lifetimes, now));
        let login = login.ok_or_else(|| self.wrong(invalid_grant()))?;
        let user = login.caller(self.app).await.map_err(|error| self.refusal(error, invalid_grant()))?;
        meter.count(&user)?;
        let client = key_of(client)?;
        // The refresh is repeated under the record's lock, so that simultaneous refreshes get the same pair.
        let trade = |stored: Option<Login>| {
            let next = stored.and_then(|stored| stored.held_by(client).refreshed(token, lifetimes, now));
            (next.clone().map(|next| (next.clone(), next.kept_until())), next)
        };
        let login = self.app.broker.update_record(SPACE, &login.id, trade).await?;
        grant(&login.ok_or_else(invalid_grant)?, &user, now)
    }

    /// Revoking either token revokes both. An unknown token is a success too, as RFC 7009 requires.
    pub async fn revoke(&self, meter: &mut Meter) -> Result<Answer> {
        let (client, token) = (self.client().await?, self.field("token"));
        // This request is not counted, so a key that is over its rate limit can still log out.
        meter.report(&client);
        if let Some(login) = self.login_of(&client, token).await?
            && (login.access.is(token) || login.refresh.is(token))
        {
            self.app.broker.delete_record(SPACE, &login.id).await?;
            // It fails only if no socket is open.
            self.app.dialect::<Revocations>().0.send(login.id).ok();
        }
        Ok((StatusCode::OK, None))
    }

    async fn login_of(&self, client: &Caller, token: &str) -> Result<Option<Login>> {
        let owner = &key_of(client)?.owner;
        let login = Login::find(self.app, login_of(token)).await?.filter(|login| login.client == *owner);
        let Some(login) = login else { return Ok(None) };
        // An owner of the same name in another project is someone else.
        match login.caller(self.app).await {
            Err(error) if error.code == Code::Unauthenticated => Ok(None),
            user => Ok((user?.project() == client.project()).then_some(login)),
        }
    }

    /// A client without a secret only gives its id. That gains it nothing, because the rights are the user's.
    async fn client(&self) -> Result<Caller> {
        let (id, secret) = match &self.basic {
            Some((id, secret)) => (&**id, &**secret),
            None => (self.field("client_id"), self.field("client_secret")),
        };
        if id.is_empty() {
            return Err(
                Failure::unauthorized("OAU-123", "Client authentication is required").oauth("invalid_client")
            );
        }
        let public = self.basic.is_none() && secret.is_empty();
        let proves = |own: &str| public || same_secret(own.as_bytes(), secret.as_bytes());
        self.app.broker.verify_key(id, proves).await.map_err(|error| {
            self.refusal(
                error,
                Failure::unauthorized("OAU-146", "Invalid client credentials").oauth("invalid_client"),
            )
        })
    }

    /// Returns `wrong` for a wrong credential, or a rate-limit error if this address has sent too many.
    fn refusal(&self, error: Error, wrong: Failure) -> Failure {
        match self.app.throttled(self.address, error) {
            error if error.code == Code::Unauthenticated => wrong,
            error => error.into(),
        }
    }

    fn wrong(&self, failure: Failure) -> Failure {
        self.refusal(Code::Unauthenticated.because("The grant is not valid."), failure)
    }

    fn field(&self, name: &str) -> &str {
        self.form.get(name).map_or("", |value| value)
    }

    /// SDKs send negative lifetimes after a 401, so no number is refused.
    fn lifetimes(&self) -> Result<Lifetimes> {
        let seconds = |name: &'static str| match self.field(name) {
            "" => Ok(None),
            text => text.parse::<i64>().map(Some).map_err(|_| invalid_request(name)),
        };
        let access = seconds("access_token_ttl")?.map_or(3600, |asked| asked.clamp(600, 3600));
        let refresh =
            seconds("refresh_token_ttl")?.filter(|asked| (1..LONGEST_REFRESH_SECONDS).contains(asked));
        Ok(Lifetimes {
            access: Duration::from_secs(access.unsigned_abs()),
            refresh: Duration::from_secs(refresh.unwrap_or(LONGEST_REFRESH_SECONDS).unsigned_abs()),
        })
    }
}

fn grant(login: &Login, user: &Caller, now: Timestamp) -> Result<Answer> {
    Ok(ok(json!({
        "access_token": login.access.text,
        "token_type": "bearer",
        "expires_in": login.access.until.since(now).as_secs(),
        "refresh_token": login.refresh.text,
        "refresh_token_expires_in": login.refresh.until.since(now).as_secs(),
        "scope": SCOPE,
        "owner_id": Extension::of(&key_of(user)?.rights).id,
        "endpoint_id": login.endpoint_id,
    })))
}
