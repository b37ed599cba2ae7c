//! A login is one record that holds its currently valid tokens.
//!
//! A token is its login's id followed by a secret, so a refresh or a revocation is one write.

use std::time::Duration;

use belfry_broker::{Caller, Code, Error, Key, Timestamp, random_token, same_secret};
use serde::{Deserialize, Serialize};
use tokio::sync::broadcast;

use super::error::{Failure, Result};
use crate::http::{App, Client};

pub(super) const SPACE: &str = "ringcentral logins";
const ID_LENGTH: usize = 24;
const SECRET_LENGTH: usize = 40;
/// For at most this long, a used refresh token returns the same token pair again.
const REPEAT_AT_MOST: Duration = Duration::from_hours(1);
/// That period ends early, this long after the new pair is first used.
const REPEAT_AFTER_USE: Duration = Duration::from_secs(10);
/// How long an expired token is still reported as expired rather than as unknown.
const EXPIRED_TOKEN_RETENTION: Duration = Duration::from_hours(1);
/// A socket that misses more revocations than this reads its login again.
const QUEUED_REVOCATIONS: usize = 256;

/// Tells this node's sockets the id of each login that is revoked here.
pub(crate) struct Revocations(pub(super) broadcast::Sender<String>);

impl Default for Revocations {
    fn default() -> Self {
        Self(broadcast::Sender::new(QUEUED_REVOCATIONS))
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Token {
    pub text: String,
    pub until: Timestamp,
}

impl Token {
    fn new(login: &str, until: Timestamp) -> Self {
        Self { text: format!("{login}{}", random_token(SECRET_LENGTH)), until }
    }

    pub fn is(&self, text: &str) -> bool {
        same_secret(self.text.as_bytes(), text.as_bytes())
    }

    fn admits(&self, text: &str, now: Timestamp) -> bool {
        self.is(text) && now < self.until
    }
}

/// The id of the login that a token claims to belong to.
pub(super) fn login_of(token: &str) -> &str {
    token.get(..ID_LENGTH).unwrap_or_default()
}

#[derive(Clone, Copy)]
pub(super) struct Lifetimes {
    pub access: Duration,
    pub refresh: Duration,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Login {
    pub id: String,
    key_id: String,
    /// Replacing a key's secret ends its logins.
    key_secret: String,
    /// The owner of the key that is the OAuth client.
    pub client: String,
    /// The key of that owner which last asked for tokens. They end with it. Release 0.1.0 stored none.
    client_key_id: Option<String>,
    pub endpoint_id: String,
    pub access: Token,
    pub refresh: Token,
    /// The refresh token that was exchanged for this pair.
    traded: Option<Token>,
    pair_used: bool,
}

impl Login {
    pub fn new(key: &Key, client: &Key, endpoint_id: String, lifetimes: Lifetimes, now: Timestamp) -> Self {
        let id = random_token(ID_LENGTH);
        Self {
            key_id: key.id.clone(),
            key_secret: key.secret().into(),
            client: client.owner.clone(),
            client_key_id: Some(client.id.clone()),
            endpoint_id,
            access: Token::new(&id, now + lifetimes.access),
            refresh: Token::new(&id, now + lifetimes.refresh),
            traded: None,
            pair_used: true,
            id,
        }
    }

    pub fn kept_until(&self) -> Timestamp {
        self.access.until.max(self.refresh.until) + EXPIRED_TOKEN_RETENTION
    }

    /// The login with the token pair that `token` can be exchanged for, or `None` if it is not valid.
    pub fn refreshed(self, token: &str, lifetimes: Lifetimes, now: Timestamp) -> Option<Self> {
        if self.traded.as_ref().is_some_and(|traded| traded.admits(token, now)) {
            return Some(self);
        }
        self.refresh.admits(token, now).then(|| Self {
            access: Token::new(&self.id, now + lifetimes.access),
            refresh: Token::new(&self.id, now + lifetimes.refresh),
            traded: Some(Token { text: token.into(), until: now + REPEAT_AT_MOST }),
            pair_used: false,
            ..self
        })
    }

    /// A client that has changed keys keeps its logins by refreshing them.
    pub fn held_by(self, client: &Key) -> Self {
        Self { client_key_id: Some(client.id.clone()), ..self }
    }

    fn note_use(&mut self, now: Timestamp) {
        self.pair_used = true;
        if let Some(traded) = &mut self.traded {
            traded.until = traded.until.min(now + REPEAT_AFTER_USE);
        }
    }

    pub async fn find(app: &App, id: &str) -> Result<Option<Self>, Error> {
        app.broker.record(SPACE, id).await
    }

    /// Fails once the key has been deleted or its secret replaced.
    pub async fn caller(&self, app: &App) -> Result<Caller, Error> {
        app.broker
            .verify_key(&self.key_id, |own| same_secret(own.as_bytes(), self.key_secret.as_bytes()))
            .await
    }
}

/// Who is calling, and through which login.
pub(super) struct Session {
    pub caller: Caller,
    pub login: String,
    pub client: String,
}

fn unknown() -> Error {
    Code::Unauthenticated.because("The token is not valid.")
}

impl Session {
    pub async fn of_token(app: &App, client: Client, token: &str) -> Result<Self> {
        let login = Login::find(app, login_of(token)).await?.filter(|login| login.access.is(token));
        let login = login.ok_or_else(|| app.throttled(client, unknown()))?;
        let now = Timestamp::now();
        if login.access.until <= now {
            return Err(Failure::unauthorized("OAU-128", "Access token expired"));
        }
        if !login.pair_used {
            let note_use = |stored: Option<Login>| {
                let next = stored.filter(|stored| stored.access.is(token)).map(|mut stored| {
                    stored.note_use(now);
                    let until = stored.kept_until();
                    (stored, until)
                });
                (next, ())
            };
            app.broker.update_record(SPACE, &login.id, note_use).await?;
        }
        Ok(Self::of(app, login).await?)
    }

    /// Finds the session by login id. A socket uses this, because it outlives token refreshes but not a
    /// revocation.
    pub async fn of_login(app: &App, id: &str) -> Result<Self, Error> {
        Self::of(app, Login::find(app, id).await?.ok_or_else(unknown)?).await
    }

    async fn of(app: &App, login: Login) -> Result<Self, Error> {
        if let Some(client) = &login.client_key_id {
            app.broker.verify_key(client, |_| true).await?;
        }
        Ok(Self { caller: login.caller(app).await?, login: login.id, client: login.client })
    }
}

#[cfg(test)]
mod tests {
    use belfry_broker::{Rights, Role};

    use super::*;

    #[test]
    fn a_used_refresh_token_repeats_its_pair_until_soon_after_that_pair_is_used() {
        let after = |seconds| Timestamp::EPOCH + Duration::from_secs(seconds);
        let lifetimes = Lifetimes { access: Duration::from_secs(600), refresh: Duration::from_secs(9000) };
        let caller = Caller::preauthenticated("project", "owner", Rights::of(Role::Subscribe));
        let key = caller.key().unwrap();
        let first = Login::new(key, key, String::new(), lifetimes, after(0));
        let used = first.refresh.text.clone();
        assert!(first.clone().refreshed(&used, lifetimes, after(9000)).is_none());
        assert!(first.clone().refreshed(&first.access.text, lifetimes, after(1)).is_none());

        let mut second = first.refreshed(&used, lifetimes, after(100)).unwrap();
        let repeat =
            |login: &Login, at| login.clone().refreshed(&used, lifetimes, after(at)).map(|l| l.access.text);
        assert_eq!(repeat(&second, 3699), Some(second.access.text.clone()));
        assert_eq!(repeat(&second, 3700), None);
        second.note_use(after(200));
        assert_eq!(repeat(&second, 209), Some(second.access.text.clone()));
        assert_eq!(repeat(&second, 210), None);
    }
}
