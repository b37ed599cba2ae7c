//! Sessions of the console and the portal. A session is a sealed record, so any node can serve it. It
//! stores the key that opened it and checks that key on each request, so it ends when the key does.

use std::time::Duration;

use axum::http::HeaderMap;
use axum::http::header::{COOKIE, HOST, ORIGIN};
use belfry_broker::{Caller, Code, Result, Rights, Role, Timestamp, random_token, same_secret};
use serde::{Deserialize, Serialize};

use super::App;

pub(crate) const LIFETIME: Duration = Duration::from_secs(12 * 3600);
const TOKEN_LENGTH: usize = 43;

/// Each kind has its own cookie and records, so opening a portal link does not sign an operator out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SessionKind {
    Console,
    Portal,
}

impl SessionKind {
    fn name(self) -> &'static str {
        match self {
            Self::Console => "belfry_console",
            Self::Portal => "belfry_portal",
        }
    }

    pub fn token(self, headers: &HeaderMap) -> &str {
        let lines = headers.get_all(COOKIE).into_iter();
        let mut cookies = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
        let own = |cookie| str::from_utf8(cookie).ok()?.trim().strip_prefix(self.name())?.strip_prefix('=');
        cookies.find_map(own).unwrap_or_default()
    }

    /// The cookie has no `Path`, so the browser uses the page's folder, including any proxy prefix.
    pub fn cookie(self, token: &str, secure: bool) -> String {
        let secure = if secure { "; Secure" } else { "" };
        let removal = if token.is_empty() { "; Max-Age=0" } else { "" };
        format!("{}={token}; HttpOnly; SameSite=Lax{secure}{removal}", self.name())
    }
}

/// The rights of a portal link. They replace those of the key that created it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Portal {
    pub owner: String,
    pub rights: Rights,
    pub may_subscribe: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Session {
    key_id: String,
    key_secret: String,
    project: String,
    portal: Option<Portal>,
    pub expires_at: Timestamp,
    pub csrf: String,
}

impl Session {
    /// Returns the session's token and its expiry time.
    pub async fn open(
        app: &App,
        caller: &Caller,
        portal: Option<Portal>,
        lifetime: Duration,
    ) -> Result<(String, Timestamp)> {
        let key = caller.require(Role::Subscribe)?;
        let kind = if portal.is_some() { SessionKind::Portal } else { SessionKind::Console };
        let session = Self {
            key_id: key.id.clone(),
            key_secret: key.secret().into(),
            project: caller.project().into(),
            portal,
            expires_at: Timestamp::now() + lifetime,
            csrf: random_token(TOKEN_LENGTH),
        };
        let token = random_token(TOKEN_LENGTH);
        app.broker.put_record(kind.name(), &token, &session, session.expires_at).await?;
        Ok((token, session.expires_at))
    }
}

/// Returns the link and its expiry time. `portal` must have no more rights than `creator`.
pub(crate) async fn open_portal(
    app: &App,
    creator: &Caller,
    portal: Portal,
    lifetime: Duration,
) -> Result<(String, Timestamp)> {
    let (token, end) = Session::open(app, creator, Some(portal), lifetime).await?;
    Ok((format!("{}/portal/enter?token={token}", app.outbound.links.base()), end))
}

pub(crate) struct Visitor {
    pub caller: Caller,
    pub session: Session,
    pub kind: SessionKind,
    token: String,
}

impl Visitor {
    /// Returns `None` if the session has ended or its key is no longer valid.
    pub async fn of(app: &App, kind: SessionKind, token: &str) -> Result<Option<Self>> {
        if token.len() != TOKEN_LENGTH {
            return Ok(None);
        }
        let Some(session) = app.broker.record::<Session>(kind.name(), token).await? else { return Ok(None) };
        let proves = |secret: &str| same_secret(secret.as_bytes(), session.key_secret.as_bytes());
        let opener = match app.broker.authenticate_key(&session.key_id, proves).await {
            Err(error) if error.code == Code::Unauthenticated => return Ok(None),
            opener => opener?,
        };
        let caller = match &session.portal {
            Some(portal) => Caller::preauthenticated(&session.project, &portal.owner, portal.rights.clone()),
            None => app.broker.in_project(&opener, &session.project).await?,
        };
        Ok(Some(Self { caller, session, kind, token: token.into() }))
    }

    pub fn may_subscribe(&self) -> bool {
        self.session.portal.as_ref().is_none_or(|portal| portal.may_subscribe)
    }

    pub async fn sign_out(&self, app: &App) -> Result<()> {
        app.broker.delete_record(self.kind.name(), &self.token).await
    }

    /// The CSRF token changes too, so that a tab which still shows the old project cannot act on the new.
    pub async fn switch_project(&self, app: &App, project: &str) -> Result<()> {
        let project = app.broker.in_project(&self.caller, project).await?.project().to_owned();
        let switch = |old: Session| {
            let end = old.expires_at;
            (Session { project, csrf: random_token(TOKEN_LENGTH), ..old }, end)
        };
        app.broker.update_record(self.kind.name(), &self.token, |old| (old.map(switch), ())).await
    }
}

/// Guards the sign-in form, which has no session yet to hold a CSRF token. Browsers send
/// `Sec-Fetch-Site` only over HTTPS and to loopback.
pub(crate) fn is_same_origin(headers: &HeaderMap, public_url: &str) -> bool {
    if let Some(site) = headers.get("sec-fetch-site") {
        return site == "same-origin";
    }
    let Some(origin) = headers.get(ORIGIN) else { return true };
    let Some((_, host)) = origin.to_str().ok().and_then(|origin| origin.split_once("://")) else {
        return false;
    };
    headers.get(HOST).is_some_and(|own| own == host) || public_url.split('/').nth(2) == Some(host)
}
