//! A bounded pool of connections to the mail server.
//!
//! lettre's own pool is not used, for two reasons. It takes back a connection whose send was cut
//! short by a timeout, after which every reply answers the wrong command. And its errors do not say
//! which command was refused, which is what tells a bad sender from a bad recipient.

use std::{
    error::Error as _,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use lettre::transport::smtp::{
    Error as SmtpError,
    authentication::{Credentials, DEFAULT_MECHANISMS},
    client::{AsyncSmtpConnection, Certificate, Tls, TlsParameters},
    commands::{Data, Mail, Rcpt, Rset},
    extension::{ClientId, Extension, MailBodyParameter, MailParameter},
};
use parking_lot::Mutex;
use tokio::{net::TcpStream, sync::Semaphore, time::timeout};
use url::Url;

use super::compose::Composed;
use super::reply::{Stage, classify};
use crate::net::{TlsRoots, host_of, login_of, no_tls_client};
use crate::request::{Report, SetupError, root_cause};

/// Past this, a firewall may have silently dropped the connection.
const IDLE_LIMIT: Duration = Duration::from_secs(30);
/// A kept connection that is slower than this to answer is replaced by a new one.
const RESET_TIMEOUT: Duration = Duration::from_secs(2);
const QUIT_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct Relay {
    host: String,
    port: u16,
    tls: Tls,
    hello: ClientId,
    login: Option<Credentials>,
    permits: Semaphore,
    idle: Mutex<Vec<(AsyncSmtpConnection, Instant)>>,
}

impl Relay {
    pub fn new(url: &Url, connections: usize, roots: &TlsRoots) -> Result<Self, SetupError> {
        let invalid = |problem| SetupError::new("smtp_url", problem);
        let host = host_of(url).ok_or_else(|| invalid("needs a host: smtp://host:port"))?;
        let mut mode = None;
        for (key, value) in url.query_pairs() {
            if key != "tls" {
                return Err(invalid("takes no parameter but `tls`"));
            }
            mode = Some(value);
        }
        let parameters = || tls_parameters(host, roots).map_err(no_tls_client);
        let (tls, port) = match (url.scheme(), mode.as_deref()) {
            ("smtp", None) => (Tls::None, 25),
            ("smtp", Some("required")) => (Tls::Required(parameters()?), 587),
            ("smtp", Some("opportunistic")) => (Tls::Opportunistic(parameters()?), 587),
            ("smtp", Some(_)) => return Err(invalid("takes ?tls=required or ?tls=opportunistic")),
            ("smtps", _) => (Tls::Wrapper(parameters()?), 465),
            _ => return Err(invalid("must start with smtp:// or smtps://")),
        };
        Ok(Self {
            host: host.into(),
            port: url.port().unwrap_or(port),
            tls,
            hello: match url.path().trim_matches('/') {
                "" => ClientId::default(),
                name => ClientId::Domain(name.into()),
            },
            login: login_of(url).map(|(user, password)| Credentials::new(user, password)),
            permits: Semaphore::new(connections),
            idle: Mutex::default(),
        })
    }

    /// The wait for a permit and the dialogue each get `limit`: time spent in the queue must not cut
    /// off a mail that the server is about to accept.
    pub async fn send(
        &self,
        mail: impl Future<Output = Result<Composed, Box<Report>>>,
        limit: Duration,
    ) -> Report {
        let Ok(Ok(_permit)) = timeout(limit, self.permits.acquire()).await else {
            return Report::retry("no connection to the mail server came free in time").unsent();
        };
        let attempt = async { self.transact_on_connection(&mail.await?).await };
        match timeout(limit, attempt).await {
            Ok(Ok(report)) => report,
            Ok(Err(report)) => *report,
            Err(_) => Report::timed_out(limit),
        }
    }

    pub async fn shutdown(&self) {
        self.permits.close();
        let mut idle = std::mem::take(&mut *self.idle.lock());
        let quits = join_all(idle.iter_mut().map(|(connection, _)| connection.abort()));
        if timeout(QUIT_TIMEOUT, quits).await.is_err() {
            tracing::debug!("the mail server did not answer QUIT");
        }
    }

    /// Owns the connection throughout, so that one abandoned halfway is closed and not reused.
    async fn transact_on_connection(&self, mail: &Composed) -> Result<Report, Box<Report>> {
        let mut connection = match self.take_idle().await {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        let outcome = transact(&mut connection, mail).await;
        // A server may refuse the sender for the session's sake ("too many messages").
        let reusable = outcome
            .as_ref()
            .err()
            .is_none_or(|report| !report.operator_fault && report.status.is_some_and(|code| code >= 500));
        if reusable {
            self.idle.lock().push((connection, Instant::now()));
        }
        outcome
    }

    async fn take_idle(&self) -> Option<AsyncSmtpConnection> {
        loop {
            let (mut connection, since) = self.idle.lock().pop()?;
            // RSET clears a refused transaction, and shows that the server is still there.
            if since.elapsed() < IDLE_LIMIT
                && timeout(RESET_TIMEOUT, connection.command(Rset)).await.ok()?.is_ok()
            {
                return Some(connection);
            }
        }
    }

    async fn connect(&self) -> Result<AsyncSmtpConnection, Box<Report>> {
        let server = (self.host.as_str(), self.port);
        let greeted = if let Tls::Wrapper(tls) = &self.tls {
            AsyncSmtpConnection::connect_tokio1(server, None, &self.hello, Some(tls.clone()), None).await
        } else {
            // The final dot is a write of its own, which Nagle's algorithm would hold back.
            let stream = TcpStream::connect(server)
                .await
                .and_then(|stream| stream.set_nodelay(true).map(|()| stream))
                .map_err(|error| {
                    Report::retry(format!("cannot connect to the mail server: {error}")).unsent()
                })?;
            AsyncSmtpConnection::connect_with_transport(Box::new(stream), &self.hello).await
        };
        let mut connection = greeted.map_err(at(Stage::Connect))?;
        let upgrade = match &self.tls {
            Tls::Required(tls) => Some(tls),
            Tls::Opportunistic(tls) if connection.can_starttls() => Some(tls),
            _ => None,
        };
        if let Some(tls) = upgrade {
            connection.starttls(tls.clone(), &self.hello).await.map_err(at(Stage::Connect))?;
        }
        if let Some(login) = &self.login {
            connection.auth(DEFAULT_MECHANISMS, login).await.map_err(at(Stage::Login))?;
        }
        Ok(connection)
    }
}

async fn transact(connection: &mut AsyncSmtpConnection, mail: &Composed) -> Result<Report, Box<Report>> {
    let mut options = Vec::new();
    // Only an address can put raw UTF-8 in the message: all else is encoded.
    if !mail.content.is_ascii() {
        if !connection.server_info().supports_feature(Extension::SmtpUtfEight) {
            let error = "an address is not ASCII before its @, and the mail server lacks SMTPUTF8";
            return Err(Report::rejected(error).into());
        }
        options = vec![MailParameter::SmtpUtfEight, MailParameter::Body(MailBodyParameter::EightBitMime)];
    }
    let sender = Mail::new(Some(mail.from.clone()), options);
    connection.command(sender).await.map_err(at(Stage::Sender))?;
    let recipient = Rcpt::new(mail.to.clone(), Vec::new());
    connection.command(recipient).await.map_err(at(Stage::Recipient))?;
    connection.command(Data).await.map_err(at(Stage::Content))?;
    let reply = connection.message(&mail.content).await.map_err(at(Stage::Content))?;
    let text = reply.message().collect::<Vec<_>>().join(" ");
    Ok(Report::delivered().with_status(u16::from(reply.code())).with_reply(text))
}

fn at(stage: Stage) -> impl Fn(SmtpError) -> Report {
    move |error| {
        if let Some(code) = error.status() {
            let text = error.source().map(ToString::to_string).unwrap_or_default();
            return classify(stage, code.into(), &text);
        }
        let cause = root_cause(&error);
        // rustls reports a bad certificate as invalid data.
        let bad_tls = cause
            .downcast_ref::<std::io::Error>()
            .is_some_and(|io| io.kind() == std::io::ErrorKind::InvalidData);
        if error.is_client() || error.is_tls() || bad_tls {
            Report::operator_fault(format!("the mail server does not suit `smtp_url`: {cause}"))
        } else {
            let report = Report::retry(format!("the connection to the mail server failed: {cause}"));
            if stage == Stage::Content { report } else { report.unsent() }
        }
    }
}

fn tls_parameters(host: &str, roots: &TlsRoots) -> Result<TlsParameters, SmtpError> {
    let mut builder = TlsParameters::builder(host.into());
    for root in &roots.extra_roots {
        builder = builder.add_root_certificate(Certificate::from_der(root.to_vec())?);
    }
    builder.build_rustls()
}
