//! Keeps a burst of requests from opening one connection each.
//!
//! A request that finds no idle connection dials one, and takes whichever is free first. The client
//! then finishes that dial all the same, so while handshakes are slow every request adds one. Here
//! dials to a host wait for a permit, and a dial is skipped if its request has ended by then.

use std::sync::{Arc, Weak};
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use tokio::sync::Semaphore;
use tower::{BoxError, Service, ServiceExt};

/// One host's permits to dial.
pub(super) type DialPermits = Arc<Semaphore>;

tokio::task_local! {
    /// The client does not pass the request to its connector, but calls it while the request is polled.
    static REQUEST: Arc<DialPermits>;
}

pub(super) fn with_dial_permits<F: Future>(
    permits: DialPermits,
    request: F,
) -> impl Future<Output = F::Output> {
    REQUEST.scope(Arc::new(permits), request)
}

/// Wraps the client's connector.
#[derive(Clone)]
pub(super) struct Dialler<S>(pub S);

impl<S, Host> Service<Host> for Dialler<S>
where
    S: Service<Host, Error = BoxError, Future: Send> + Clone + Send + 'static,
    Host: Send + 'static,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<S::Response, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, host: Host) -> Self::Future {
        let connector = self.0.clone();
        let request: Option<(DialPermits, Weak<DialPermits>)> =
            REQUEST.try_with(|request| (DialPermits::clone(request), Arc::downgrade(request))).ok();
        Box::pin(async move {
            let Some((permits, request)) = request else { return connector.oneshot(host).await };
            let _permit = permits.acquire().await?;
            if request.strong_count() == 0 {
                return Err("the request went by another connection".into());
            }
            connector.oneshot(host).await
        })
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_dial_waits_its_turn_and_is_made_only_if_its_request_lasts() {
        let permits = Arc::new(Semaphore::new(0));
        let dialler = Dialler(tower::service_fn(async |host: u8| Ok::<_, BoxError>(host)));
        let left_over = with_dial_permits(permits.clone(), async { Some(dialler.clone().call(1)) }).await;
        let mut lasting = Box::pin(with_dial_permits(permits.clone(), dialler.oneshot(2)));
        assert!((&mut lasting).now_or_never().is_none());

        permits.add_permits(1);
        assert_eq!(lasting.await.unwrap(), 2);
        assert!(left_over.unwrap().await.is_err());
    }
}
