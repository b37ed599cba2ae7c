//! One connection to the gateway, from its first frame to its end.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use belfry_broker::{
    Closed, Code, Error, Event, Follower, Settings, SubscriptionId, Timestamp, Update, random_token,
};
use belfry_delivery::format::ringcentral::{Notifications, Profile, uuid};
use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_tungstenite::tungstenite::Message;

use super::close::CloseReason;
use super::frame::{Incoming, error_frame, frame, id_or_new, new_id};
use super::login_watch::LoginWatch;
use super::recovery::RecoveryToken;
use crate::dialect::ringcentral::error::Failure;
use crate::dialect::ringcentral::login::Session;
use crate::dialect::ringcentral::reply::{Meter, Reply};
use crate::dialect::ringcentral::resource::SOCKET_LIFETIME;
use crate::dialect::ringcentral::subscriptions::{Call, SocketId, Subscriptions};
use crate::http::{App, Socket};

const RECOVERY_BUFFER: usize = 100;
const MESSAGES_PER_FLUSH: usize = 64;
const MIN_PONG_WAIT: Duration = Duration::from_secs(10);

pub(super) struct Connection {
    app: Arc<App>,
    socket: Socket,
    session: Session,
    login: LoginWatch,
    socket_id: SocketId,
    recovery: RecoveryToken,
    /// The sequence number of the latest `wsc`. Clients read it as a signed 32-bit number.
    sequence: i32,
    following: Option<(SubscriptionId, Follower)>,
    pings: u64,
    /// When the oldest unanswered ping was sent.
    unanswered: Option<Instant>,
    /// While this is set, notifications wait for the pong to the latest ping.
    holding: bool,
    last_traffic: Instant,
}

impl Connection {
    pub async fn serve(app: Arc<App>, socket: Socket, session: Session, wsc: Option<String>) {
        let recovery = RecoveryToken::fresh(&session.login);
        let mut this = Self {
            socket_id: SocketId { name: recovery.name(), holder: random_token(16) },
            login: LoginWatch::new(&app, &session),
            app,
            socket,
            session,
            recovery,
            sequence: 0,
            following: None,
            pings: 0,
            unanswered: None,
            holding: false,
            last_traffic: Instant::now(),
        };
        let Err(reason) = this.run(wsc).await;
        if let Err(error) = Box::pin(this.renew_for(this.app.settings.ringcentral_recovery_timeout)).await {
            tracing::debug!(%error, "cannot shorten the expiry of a closed socket's subscription");
        }
        reason.send(&mut this.socket).await;
    }

    async fn run(&mut self, wsc: Option<String>) -> Result<std::convert::Infallible, CloseReason> {
        Box::pin(self.send_connection_details(wsc)).await?;
        let app = self.app.clone();
        let settings = &app.settings;
        let mut too_old = pin!(sleep(settings.ringcentral_absolute_timeout));
        let mut next_ping = Instant::now() + settings.ping_interval;
        let timed_out = |code, message| Failure::new(StatusCode::REQUEST_TIMEOUT, code, message).into();
        loop {
            let pong_due = self.unanswered.map(|sent| sent + settings.ping_interval.max(MIN_PONG_WAIT));
            let follower = self.following.as_mut().filter(|_| !self.holding);
            let event = async {
                match follower {
                    Some((_, follower)) => follower.next(MESSAGES_PER_FLUSH).await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                incoming = self.socket.next() => Box::pin(self.receive(incoming.ok_or(CloseReason::Gone)??)).await?,
                event = event => self.handle_event(event?).await?,
                () = self.login.revoked() => self.login.check(&app).await?,
                () = sleep_until(pong_due.unwrap_or(next_ping)) => {
                    if pong_due.is_some() {
                        return Err(CloseReason::Gone);
                    }
                    self.login.check(&app).await?;
                    self.ping().await?;
                    next_ping = Instant::now() + settings.ping_interval;
                }
                () = sleep_until(self.last_traffic + settings.ringcentral_idle_timeout) => {
                    return Err(timed_out("WSG-902", "Idle timeout expired"));
                }
                () = &mut too_old => return Err(timed_out("WSG-903", "Absolute timeout expired")),
                () = app.broker.draining() => return Err(CloseReason::Draining),
            }
        }
    }

    async fn send_connection_details(&mut self, wsc: Option<String>) -> Result<(), CloseReason> {
        let settings = &self.app.settings;
        let mut details = json!({
            "creationTime": Timestamp::now().to_string(),
            "maxConnectionsPerSession": 50,
            "recoveryBufferSize": RECOVERY_BUFFER,
            "recoveryTimeout": settings.ringcentral_recovery_timeout.as_secs(),
            "idleTimeout": settings.ringcentral_idle_timeout.as_secs(),
            "absoluteTimeout": settings.ringcentral_absolute_timeout.as_secs(),
            "maxActiveRequests": 10,
        });
        if let Some(wsc) = wsc {
            let earlier =
                RecoveryToken::parse(&wsc).ok_or_else(|| Failure::bad("WSG-400", "Malformed wsc token"))?;
            let refusal = self.recover(earlier).await?;
            details["recoveryState"] = if refusal.is_some() { "Failed" } else { "Successful" }.into();
            if let Some(code) = refusal {
                details["recoveryErrorCode"] = code.into();
            }
        }
        let meta = self.meta_with_wsc("ConnectionDetails", new_id());
        self.socket.feed(frame(&meta, Some(&details.to_string()))).await?;
        self.hold().await
    }

    /// Takes over an earlier connection's subscription. If that is not possible, returns the error code.
    async fn recover(&mut self, earlier: RecoveryToken) -> Result<Option<&'static str>, CloseReason> {
        if earlier.login != self.session.login {
            return Ok(Some("WSG-1003"));
        }
        let socket_id = SocketId { name: earlier.name(), holder: self.socket_id.holder.clone() };
        let Some(found) = Subscriptions::new(&self.app, &self.session, Some(&socket_id))?.of_socket().await?
        else {
            return Ok(Some("WSG-1005"));
        };
        let mut claim = Update::new(|settings: &mut Settings| {
            Profile { holder: Some(socket_id.holder.clone()), ..Profile::of(settings) }.store(settings);
            settings.lease = Some(SOCKET_LIFETIME);
            Ok(())
        });
        claim.renew = true;
        let (broker, caller) = (&self.app.broker, &self.session.caller);
        match broker.update_subscription(caller, found.id, claim).await {
            Err(error) if matches!(error.code, Code::Expired | Code::SubscriptionNotFound) => {
                return Ok(Some("WSG-1005"));
            }
            claimed => drop(claimed?),
        }
        let from = earlier.position.max(found.start_position().unwrap_or_default());
        let follower = match earlier.last {
            Some(last) => broker.follow_after(caller, found.id, last).await,
            None => broker.follow(caller, found.id, Some(from)).await,
        };
        let mut follower = match follower {
            // The token is of another topic, or of another history of this one.
            Err(error) if matches!(error.code, Code::WrongPosition { .. } | Code::InvalidValue) => {
                broker.follow(caller, found.id, None).await?
            }
            follower => follower?,
        };
        if follower.position() < found.start_position().unwrap_or_default() {
            follower = broker.follow(caller, found.id, found.start_position()).await?;
        }
        follower.keep_newest(RECOVERY_BUFFER).await?;
        (self.following, self.socket_id, self.recovery) = (Some((found.id, follower)), socket_id, earlier);
        Ok(None)
    }

    /// Renews the subscription for `lifetime`, unless another connection has taken it over.
    async fn renew_for(&mut self, lifetime: Duration) -> Result<(), Error> {
        let Some((id, _)) = self.following else { return Ok(()) };
        let mut update = Update::new(|settings: &mut Settings| {
            if Profile::of(settings).holder.as_ref() != Some(&self.socket_id.holder) {
                return Err(taken_over());
            }
            settings.lease = Some(lifetime);
            Ok(())
        });
        update.renew = true;
        self.app.broker.update_subscription(&self.session.caller, id, update).await.map(drop)
    }

    async fn receive(&mut self, message: Message) -> Result<(), CloseReason> {
        let (id, incoming) = match message {
            Message::Text(text) => Incoming::parse(&text),
            Message::Binary(_) => Incoming::parse(""),
            Message::Pong(payload) => {
                if *payload == self.pings.to_be_bytes() {
                    (self.unanswered, self.holding) = (None, false);
                }
                return Ok(());
            }
            Message::Close(_) => return Err(CloseReason::Gone),
            Message::Ping(_) | Message::Frame(_) => return Ok(()),
        };
        self.last_traffic = Instant::now();
        let reply = match incoming {
            Ok(Incoming::Request { method, path, body }) => {
                return self.request(id_or_new(id), Call::of(&method, &path), &body).await;
            }
            Ok(Incoming::Heartbeat) => frame(&json!({"type": "Heartbeat", "messageId": id_or_new(id)}), None),
            Err(failure) => error_frame(id, &failure),
        };
        Ok(self.socket.send(reply).await?)
    }

    async fn request(
        &mut self,
        id: Value,
        call: Result<Call, Failure>,
        body: &Value,
    ) -> Result<(), CloseReason> {
        let session = Session::of_login(&self.app, &self.session.login).await?;
        let mut meter = Meter::new(call.as_ref().map_or("light", |call| call.rate_group()));
        let creates = matches!(call, Ok(Call::Create));
        let (app, socket_id) = (&*self.app, &self.socket_id);
        let outcome = async {
            meter.count(&session.caller)?;
            Subscriptions::new(app, &session, Some(socket_id))?.answer(call?, body).await
        };
        let outcome = outcome.await;
        if let Err(Failure { status, cause: Some(error), .. }) = &outcome
            && status.is_server_error()
        {
            tracing::error!(%error, "a request over a RingCentral socket failed");
        }
        let mut reply = Reply::new(outcome, &meter, &new_id());
        let mut subscribed = false;
        if creates
            && reply.status.is_success()
            && let Some(own) = Subscriptions::new(app, &session, Some(socket_id))?.of_socket().await?
            && self.following.as_ref().is_none_or(|(id, _)| *id != own.id)
        {
            let follower = app.broker.follow(&session.caller, own.id, own.start_position()).await?;
            (self.following, subscribed) = (Some((own.id, follower)), true);
            // The Python SDK recognises the reply to a create only by this header.
            reply.headers.push(("WSG-SubscriptionId", uuid(own.id.0)));
        }
        let headers: Value = reply.headers.into_iter().collect();
        let meta = json!({"type": "ClientRequest", "messageId": id, "status": reply.status.as_u16(), "headers": headers});
        self.socket.feed(frame(&meta, reply.body.map(|body| body.to_string()).as_deref())).await?;
        if subscribed { self.hold().await } else { Ok(self.socket.flush().await?) }
    }

    async fn handle_event(&mut self, event: Event) -> Result<(), CloseReason> {
        match event {
            Event::Messages(messages) => self.notify(&messages).await?,
            Event::Expiring(_) => Box::pin(self.renew_for(SOCKET_LIFETIME)).await?,
            Event::Closed(Closed::Deleted | Closed::Expired) => self.following = None,
            Event::Closed(Closed::Draining) => return Err(CloseReason::Draining),
            Event::Closed(closed) => return Err(Error::from(closed).into()),
            Event::Gap { .. } | Event::Test(_) => {}
        }
        Ok(())
    }

    async fn notify(&mut self, messages: &[Arc<belfry_broker::Message>]) -> Result<(), CloseReason> {
        self.login.check_if_due(&self.app).await?;
        let Some(subscription) = self.following.as_ref().and_then(|(_, follower)| follower.subscription())
        else {
            return Ok(());
        };
        let notifications = Notifications::of(&subscription);
        if notifications.profile.holder.as_ref() != Some(&self.socket_id.holder) {
            return Err(taken_over().into());
        }
        for message in messages {
            (self.recovery.position, self.recovery.last) = (message.position + 1, Some(message.id));
            let meta = self.meta_with_wsc("ServerNotification", uuid(message.id.0));
            // This bypasses the WebSocket library, whose own writes would not wait for a slow client.
            self.socket.get_mut().push_text(frame(&meta, Some(&notifications.message(message))).into_data());
        }
        self.socket.flush().await?;
        self.last_traffic = Instant::now();
        // The ack is only for the history. A recovery starts from the position in the client's token.
        if let Some(((_, follower), last)) = self.following.as_ref().zip(messages.last())
            && let Err(error) = follower.ack(last.position)
        {
            tracing::debug!(%error, subscription = subscription.id.abridged(), "sent notifications were not acknowledged");
        }
        Ok(())
    }

    fn meta_with_wsc(&mut self, kind: &str, id: String) -> Value {
        self.sequence = self.sequence.saturating_add(1);
        let wsc = json!({"token": self.recovery.encode(), "sequence": self.sequence});
        json!({"type": kind, "messageId": id, "status": 200, "headers": {}, "wsc": wsc})
    }

    /// Holds notifications back until the next pong. The JavaScript SDK listens for them only after it
    /// has handled the previous frame, so one that arrives in the same read is lost or crashes it. A
    /// pong shows that this read is over.
    async fn hold(&mut self) -> Result<(), CloseReason> {
        self.holding = true;
        self.ping().await
    }

    async fn ping(&mut self) -> Result<(), CloseReason> {
        self.pings += 1;
        self.unanswered.get_or_insert_with(Instant::now);
        Ok(self.socket.send(Message::Ping(self.pings.to_be_bytes().to_vec().into())).await?)
    }
}

fn taken_over() -> Error {
    Code::WrongState.because("Another connection has recovered this session.")
}
