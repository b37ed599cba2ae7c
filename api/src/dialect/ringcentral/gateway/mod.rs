//! The WebSocket gateway: issuing its tokens, and accepting connections.

mod close;
mod connection;
mod frame;
mod login_watch;
#[cfg(any(test, fuzzing))]
pub(super) mod properties;
mod recovery;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Request, State};
use axum::response::Response;
use belfry_broker::{Code, Error, Timestamp, random_token};
use serde_json::json;

use self::close::CloseReason;
use self::connection::Connection;
use super::error::Result;
use super::login::Session;
use super::reply::{Answer, Meter, Reply, ok};
use super::rest::{MAX_BODY_BYTES, respond};
use crate::http::{App, Client, RequestId, Upgrade};

const TOKENS: &str = "ringcentral socket tokens";
const TOKEN_LIFETIME: Duration = Duration::from_mins(10);

/// The token can be reused until it expires, since the JavaScript SDK uses one more than once.
pub(super) async fn issue_token(app: &App, session: &Session) -> Result<Answer> {
    let token = random_token(48);
    app.broker.put_record(TOKENS, &token, &session.login, Timestamp::now() + TOKEN_LIFETIME).await?;
    let uri = format!("{}/ws", app.outbound.links.base().replacen("http", "ws", 1));
    Ok(ok(json!({"uri": uri, "ws_access_token": token, "expires_in": TOKEN_LIFETIME.as_secs()})))
}

/// A bad token is refused after the upgrade, since clients wait for a first frame.
pub(super) async fn open(
    State(app): State<Arc<App>>,
    client: Client,
    id: RequestId,
    mut request: Request,
) -> Response {
    let upgrade = match Upgrade::of(&mut request) {
        Ok(upgrade) => upgrade,
        Err(error) => return respond(Reply::new(Err(error.into()), &Meter::new("light"), id.as_str())),
    };
    let query = request.uri().query().unwrap_or_default();
    let mut query: HashMap<_, _> = url::form_urlencoded::parse(query.as_bytes()).into_owned().collect();
    let admitted = admit(&app, query.get("access_token").map_or("", |token| token)).await;
    let (admitted, wsc) = (admitted.map_err(|error| app.throttled(client, error)), query.remove("wsc"));
    upgrade.accept(&app.clone(), MAX_BODY_BYTES, async move |mut socket| match admitted {
        Ok(session) => Connection::serve(app, socket, session, wsc).await,
        Err(error) => CloseReason::from(error).send(&mut socket).await,
    })
}

async fn admit(app: &App, token: &str) -> Result<Session, Error> {
    let login: Option<String> = app.broker.record(TOKENS, token).await?;
    let login = login.ok_or_else(|| Code::Unauthenticated.because("The access token is not valid."))?;
    Session::of_login(app, &login).await
}
