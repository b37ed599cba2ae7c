//! Connections to PostgreSQL. They go only to a primary that accepts writes, since a standby's empty answer
//! would look like a deleted row.

mod pooler;
mod primary;
mod status;
mod url;
mod watcher;

use std::sync::Arc;
use std::time::Duration;

use sea_orm::sqlx::postgres::{PgConnection, PgPool, PgPoolOptions};
use sea_orm::sqlx::{self, Connection, Executor};

pub(crate) use primary::{Epoch, Primary};
pub(crate) use watcher::Watcher;

/// A connection that has been idle for longer is pinged before it is used.
const PING_AFTER_IDLE: Duration = Duration::from_millis(100);
const PING_TIMEOUT: Duration = Duration::from_secs(4);

/// Whatever the server's defaults, a commit must be on disk, and a read after a lock must see what
/// its last holder wrote. A node that freezes inside a transaction must lose its locks even if no
/// other is there to evict it.
const SESSION: &str = "
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';
    SET default_transaction_isolation = 'read committed';
    SET idle_in_transaction_session_timeout = '30s'";

/// What a node's connections are called, so that others can end them.
pub(crate) fn connection_name(node: &str) -> String {
    format!("belfry {node}")
}

/// A pool that connects on first use, and keeps no connection from an earlier [`Epoch`].
pub(super) fn pool(primary: &Arc<Primary>, options: PgPoolOptions) -> PgPool {
    let is_single = options.get_max_connections() == 1;
    let (connecting, acquiring, releasing) = (primary.clone(), primary.clone(), primary.clone());
    options
        .after_connect(move |connection, _| {
            let primary = connecting.clone();
            Box::pin(async move {
                primary.admit(connection).await?;
                connection.execute(SESSION).await.map(drop)
            })
        })
        .before_acquire(move |connection, state| {
            let is_current = acquiring.epoch().includes(state.age);
            Box::pin(async move {
                if is_current && state.idle_for > PING_AFTER_IDLE {
                    ping(connection).await?;
                }
                Ok(is_current)
            })
        })
        // The pool's own ping on release has no time limit, so a silent connection would keep its slot in the
        // pool until the kernel gave up. The writer replaces its pool of one instead.
        .after_release(move |connection, state| {
            let is_current = releasing.epoch().includes(state.age);
            Box::pin(async move {
                if !is_current {
                    // An error, since a graceful close would wait for a peer that may be gone.
                    return Err(refusal("it is from before an interruption"));
                }
                if !is_single {
                    ping(connection).await?;
                }
                Ok(true)
            })
        })
        .connect_lazy_with(primary.options())
}

async fn ping(connection: &mut PgConnection) -> sqlx::Result<()> {
    tokio::time::timeout(PING_TIMEOUT, connection.ping()).await.map_err(|_| refusal("it does not answer"))?
}

/// Why a connection is not used.
fn refusal(reason: &str) -> sqlx::Error {
    sqlx::Error::InvalidArgument(reason.into())
}
