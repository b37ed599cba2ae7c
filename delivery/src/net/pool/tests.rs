use super::*;
use crate::net::guard::Guard;
use crate::net::testing::Peer;
use crate::net::{IDLE_TIMEOUT, MAX_AGE, TlsRoots};

/// Keeps connections to one origin.
fn pool(max_in_flight_per_host: usize) -> Arc<Pool> {
    let settings = Settings { dev: true, max_in_flight: 4, max_in_flight_per_host, ..Settings::default() };
    Pool::new(Connector::new(Guard::new(&settings), &TlsRoots::load(None).unwrap()), &settings)
}

async fn peer() -> (Peer, Arc<Target>) {
    let peer = Peer::http("204 OK", "").await;
    let target = Target::of(&format!("http://{}/", peer.address).parse().unwrap()).unwrap();
    (peer, target)
}

async fn open(pool: &Pool, target: &Target) -> Box<Connection> {
    pool.connector.connect(target).await.unwrap()
}

#[tokio::test]
async fn a_newcomer_gets_a_place_only_when_another_origin_has_gone_quiet() {
    let (pool, (_first, first), (_second, second)) = (pool(2), peer().await, peer().await);
    let origin = pool.origin(&first).unwrap();
    assert!(pool.sweep(Instant::now()).await, "an origin that is in use stays");
    let (connection, now) = (open(&pool, &first).await, Instant::now());
    origin.keep(connection, now);
    drop(origin);

    assert!(pool.sweep(now + IDLE_TIMEOUT / 2).await);
    assert!(pool.origin(&second).is_none());
    assert!(pool.connection(None, &second, now).await.is_ok());
    assert!(!pool.sweep(now + IDLE_TIMEOUT).await);
    assert!(pool.origin(&second).is_some());
}

#[tokio::test]
async fn idle_connections_are_limited_in_number_and_busy_ones_in_age() {
    let (pool, (_peer, target)) = (pool(2), peer().await);
    let origin = pool.origin(&target).unwrap();
    for _ in 0..3 {
        origin.keep(open(&pool, &target).await, Instant::now());
    }
    let now = Instant::now();
    let (Ok(first), Ok(second)) = (origin.take(now), origin.take(now)) else { panic!("two are kept") };
    assert!(origin.take(now).is_err());

    origin.keep(first, now);
    assert!(origin.take(now + IDLE_TIMEOUT).is_err());
    origin.keep(second, now + MAX_AGE - IDLE_TIMEOUT * 2 / 3);
    assert_eq!(origin.queues.lock().idle.len(), 1);
    assert!(origin.take(now + MAX_AGE).is_err());
}

#[tokio::test]
async fn a_dial_waits_its_turn_and_is_skipped_if_a_connection_is_freed_first() {
    let (pool, (_peer, target)) = (pool(2), peer().await);
    let origin = pool.origin(&target).unwrap();
    let turn = origin.dials.acquire().await.unwrap();
    let [mut first, mut second] =
        [(); 2].map(|()| Box::pin(pool.connection(Some(&origin), &target, Instant::now())));
    assert!((&mut first).now_or_never().is_none() && (&mut second).now_or_never().is_none());

    origin.keep(open(&pool, &target).await, Instant::now());
    assert!(first.await.unwrap().kept_at.is_some());
    assert_eq!(pool.state.lock().tasks.len(), 1, "only the sweeper runs");
    drop(turn);
    assert!(second.await.unwrap().kept_at.is_none());
}

#[tokio::test]
async fn a_dial_that_is_overtaken_still_adds_its_connection() {
    let (pool, (_peer, target)) = (pool(2), peer().await);
    let (origin, freed) = (pool.origin(&target).unwrap(), open(&pool, &target).await);
    let mut request = Box::pin(pool.connection(Some(&origin), &target, Instant::now()));
    assert!((&mut request).now_or_never().is_none());
    origin.keep(freed, Instant::now());
    assert!(request.await.unwrap().kept_at.is_some());

    let Err(spare) = origin.take(Instant::now()) else { panic!("the dial has not been polled yet") };
    assert!(spare.await.unwrap().is_ready());
}
