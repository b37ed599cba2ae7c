//! HTTP requests to addresses that users supply.

use std::sync::Arc;
use std::time::Duration;

use belfry_config::Settings;
use http::{Response, StatusCode};
use hyper::body::{Body, Incoming};
use tokio::time::{Instant, timeout_at};
use url::Url;

use super::connection::{Connection, NoReply};
use super::connector::Connector;
use super::guard::{Forbidden, Guard};
use super::pool::{Origin, Pool};
use super::reply::{BodyWait, Reply};
use super::tls::TlsRoots;
use crate::request::{HttpOutcome, HttpRequest, PreparedRequest, Report, Target, root_cause};

/// How long a new subscription waits for its host name to resolve.
const CHECK_TIMEOUT: Duration = Duration::from_secs(3);

/// It goes only where it is told: it follows no redirect, and takes no proxy from the environment.
#[derive(Clone)]
pub struct HttpSender {
    pool: Arc<Pool>,
    guard: Guard,
}

impl HttpSender {
    pub(crate) fn new(settings: &Settings, roots: &TlsRoots) -> Self {
        let guard = Guard::new(settings);
        Self { pool: Pool::new(Connector::new(guard.clone(), roots), settings), guard }
    }

    /// Whether a subscription may name this URL. A name that does not resolve now is allowed,
    /// since every connection is checked again.
    pub async fn check(&self, url: &Url) -> Result<(), String> {
        self.guard.check_literal(url)?;
        if let Some(name) = url.domain()
            && let Ok(Err(error)) = tokio::time::timeout(CHECK_TIMEOUT, self.guard.lookup(name)).await
            && error.is::<Forbidden>()
        {
            return Err(error.to_string());
        }
        Ok(())
    }

    /// Any 2xx is delivered, 410 is gone, and all else is to be retried.
    pub async fn send(&self, request: HttpRequest) -> HttpOutcome {
        let HttpRequest { method, url, headers, body, timeout } = request;
        let Some(target) = Target::of(&url) else {
            let error = self.guard.check_literal(&url).err().unwrap_or_else(|| "the URL is too long".into());
            return Report::retry(error).unsent().into();
        };
        self.send_prepared(&mut PreparedRequest { method, target, headers, body, timeout }).await
    }

    pub(crate) async fn send_prepared(&self, request: &mut PreparedRequest) -> HttpOutcome {
        let (origin, now) = (self.pool.origin(&request.target), Instant::now());
        let deadline = super::deadline(now, request.timeout);
        let (mut connection, response) =
            match timeout_at(deadline, self.ask(origin.as_ref(), request, now)).await {
                Ok(Ok(answered)) => answered,
                Ok(Err(report)) => return (*report).into(),
                Err(_) => return Report::timed_out(request.timeout).into(),
            };
        let (head, body) = response.into_parts();
        let mut reply = Reply { status: head.status, headers: head.headers, body: Vec::new() };
        if !body.is_end_stream() || !connection.is_ready() {
            Box::pin(finish(&mut connection, &mut reply, body, deadline)).await;
        }
        if let Some(origin) = origin {
            origin.keep(connection, Instant::now());
        }
        HttpOutcome { report: classify(&reply), headers: reply.headers }
    }

    /// Sends the request, and returns at the head of the reply.
    async fn ask(
        &self,
        origin: Option<&Arc<Origin>>,
        request: &mut PreparedRequest,
        mut now: Instant,
    ) -> Result<(Box<Connection>, Response<Incoming>), Box<Report>> {
        loop {
            let connection = self.pool.connection(origin, &request.target, now).await;
            let mut connection = connection.map_err(|error| Report::retry(error).unsent())?;
            match connection.send(request).await {
                Ok(response) => return Ok((connection, response)),
                Err(NoReply { is_unsent: true, .. }) if connection.kept_at.is_some() => now = Instant::now(),
                Err(NoReply { error, .. }) => {
                    return Err(Report::retry(format!("no reply: {}", root_cause(&error))).into());
                }
            }
        }
    }
}

/// Reads the start of the reply's body, and ends the exchange. The status stands whatever happens here.
async fn finish(connection: &mut Connection, reply: &mut Reply, mut body: Incoming, deadline: Instant) {
    let body_deadline = BodyWait::Brief.deadline(reply.status, deadline);
    while reply.has_room()
        && let Ok(Some(chunk)) = timeout_at(body_deadline, connection.chunk(&mut body)).await
    {
        reply.append(&chunk);
    }
    drop(body);
    // A peer may accept a request before it has read all of it, and must then still get the rest.
    let deadline = if reply.status.is_success() { deadline } else { body_deadline };
    timeout_at(deadline, connection.finish()).await.ok();
}

fn classify(reply: &Reply) -> Report {
    let status = reply.status;
    let report = if status.is_success() {
        Report::delivered()
    } else if status == StatusCode::GONE {
        Report::gone(format!("the endpoint answered {status}"))
    } else if status.is_redirection() {
        reply.retry(format!("the endpoint answered {status}; redirects are not followed"))
    } else {
        reply.retry(format!("the endpoint answered {status}"))
    };
    report.with_status(status.as_u16()).with_reply(&reply.body)
}
