//! Finding out whether a pooler shares one server session between connections. `LISTEN`, prepared statements
//! and session settings would then reach the wrong session.

use sea_orm::sqlx::postgres::{PgConnectOptions, PgConnection};
use sea_orm::sqlx::{self, Connection, Executor, Row};

/// Whether `first` and a second connection each keep a session of their own.
pub(super) async fn keeps_sessions(
    first: &mut PgConnection,
    options: &PgConnectOptions,
) -> sqlx::Result<bool> {
    let mut second = PgConnection::connect_with(options).await?;
    let (own, other) = (session(first).await?, session(&mut second).await?);
    let mut kept = own != other;
    // Asked in an uneven order, since a pooler may hand out its sessions in turn.
    for _ in 0..3 {
        kept = kept
            && session(&mut second).await? == other
            && session(first).await? == own
            && session(first).await? == own;
    }
    second.close().await?;
    Ok(kept)
}

async fn session(connection: &mut PgConnection) -> sqlx::Result<i32> {
    connection.fetch_one("SELECT pg_backend_pid()").await?.try_get(0)
}
