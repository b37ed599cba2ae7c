//! Accepting connections, and closing them at shutdown.

mod connection;
mod refusal;
mod replies;
mod reserved_fds;
mod unread;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use futures_util::TryFutureExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, Semaphore};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tower::Service;

use self::connection::Connection;
use self::replies::ReplyBudget;
use self::reserved_fds::ReservedFds;
use crate::http::{App, Peer};
use crate::router;

/// The time allowed for a request's head to arrive, which is also how long an idle connection is kept.
/// Load balancers commonly reuse a connection for a minute, so this is longer.
const HEAD_TIMEOUT: Duration = Duration::from_secs(65);
const MAX_BUFFER_BYTES: usize = 64 << 10;
/// How many connections over the limit can wait for their 503 at one time. Any more are refused without
/// waiting.
const MAX_GRACEFUL_REFUSALS: usize = 64;

/// Serves until the broker starts draining. Then waits for open requests and sockets to end, for at
/// most `drain_timeout`.
pub async fn serve(listener: TcpListener, app: Arc<App>) {
    let server = Server {
        listener,
        router: router::build(app.clone()),
        connection_permits: Arc::new(Semaphore::new(
            app.settings.max_connections.min(Semaphore::MAX_PERMITS),
        )),
        refusal_permits: Arc::new(Semaphore::new(MAX_GRACEFUL_REFUSALS)),
        replies: ReplyBudget::new(app.settings.buffer_bytes),
        app: app.clone(),
    };
    server.accept_until(app.broker.draining(), &app.tasks, true).await;
    let finish = async {
        // While requests finish, each new connection gets one reply, so a probe can learn that the
        // server is stopping.
        let late_connections = TaskTracker::new();
        server.accept_until(app.tasks.wait(), &late_connections, false).await;
        drop(server);
        late_connections.wait().await;
    };
    if tokio::time::timeout(app.settings.drain_timeout, finish).await.is_err() {
        tracing::warn!("some connections did not finish within drain_timeout, and will be closed");
    }
}

struct Server {
    listener: TcpListener,
    router: Router,
    connection_permits: Arc<Semaphore>,
    refusal_permits: Arc<Semaphore>,
    replies: Arc<ReplyBudget>,
    app: Arc<App>,
}

impl Server {
    /// Accepts connections until `end` completes, then asks them to close after their current request.
    async fn accept_until(&self, end: impl Future<Output = ()>, tasks: &TaskTracker, keep_alive: bool) {
        let closing = CancellationToken::new();
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT);
        // The buffer size alone is not an exact limit, because one read can exceed it.
        http.max_header_size(MAX_BUFFER_BYTES);
        http.max_buf_size(MAX_BUFFER_BYTES).keep_alive(keep_alive);
        let accept = async {
            let mut reserved_fds = ReservedFds::default();
            reserved_fds.refill();
            loop {
                match self.listener.accept().await {
                    Ok((stream, peer)) if reserved_fds.refill() => {
                        self.admit(stream, peer, &http, tasks, closing.child_token());
                    }
                    Ok((stream, _)) => self.refuse(stream, tasks),
                    // The process has most likely run out of file descriptors.
                    Err(error) => {
                        if reserved_fds.is_full() {
                            tracing::warn!(%error, "cannot accept a connection");
                        }
                        if !reserved_fds.release_one() {
                            tokio::time::sleep(Duration::from_millis(20)).await;
                        }
                    }
                }
            }
        };
        tokio::select! {
            () = end => {}
            () = accept => {}
        }
        closing.cancel();
        tasks.close();
    }

    fn refuse(&self, stream: TcpStream, tasks: &TaskTracker) {
        self.app.metrics.refused_connections.inc();
        match self.refusal_permits.clone().try_acquire_owned() {
            Ok(permit) => drop(tasks.spawn(refusal::refuse(stream, permit))),
            Err(_) => refusal::refuse_at_once(stream),
        }
    }

    fn admit(
        &self,
        stream: TcpStream,
        peer: SocketAddr,
        http: &http1::Builder,
        tasks: &TaskTracker,
        closing: CancellationToken,
    ) {
        let Ok(permit) = self.connection_permits.clone().try_acquire_owned() else {
            return self.refuse(stream, tasks);
        };
        let peer_timeout = self.app.peer_timeout();
        let connection = Connection::new(stream, permit, self.app.metrics.connections.clone(), peer_timeout);
        let (router, disconnect) = (self.router.clone(), Arc::new(Notify::new()));
        let budget = Arc::new((self.replies.clone(), disconnect.clone()));
        let service = service_fn(move |mut request: hyper::Request<Incoming>| {
            request.extensions_mut().insert(Peer(peer.ip()));
            let (request, body_end) = unread::watch(request);
            let budget = budget.clone();
            router.clone().call(request).map_ok(move |reply| body_end.mark(budget.0.admit(reply, &budget.1)))
        });
        let mut serving = http.serve_connection(TokioIo::new(connection), service).with_upgrades();
        tasks.spawn(async move {
            let result = tokio::select! {
                biased;
                result = &mut serving => result,
                () = disconnect.notified() => {
                    return tracing::info!("cut off a client that was slow to read a large reply");
                }
                () = closing.cancelled() => {
                    std::pin::Pin::new(&mut serving).graceful_shutdown();
                    (&mut serving).await
                }
            };
            if let Err(error) = result {
                tracing::debug!(%error, "a connection ended early");
            }
            if let Some(parts) = serving.into_parts() {
                parts.io.into_inner().close().await;
            }
        });
    }
}
