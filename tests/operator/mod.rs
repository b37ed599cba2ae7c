//! Measuring, bounding and removing what Belfry stores.

mod erasure;
mod history;
mod metrics;
mod projects;
mod purge;
mod quotas;
mod wal;

use sea_orm::{ConnectionTrait, DatabaseConnection, Statement};

use crate::kit::*;

async fn connect(server: &Server) -> DatabaseConnection {
    let file = format!("sqlite://{}", server.data_dir().join("belfry.db").display());
    sea_orm::Database::connect(server.setting("database_url").unwrap_or(&file)).await.unwrap()
}

/// `rows(&server, "attempts WHERE status = 500")`
pub async fn rows(server: &Server, from: &str) -> i64 {
    let db = connect(server).await;
    let count = Statement::from_string(db.get_database_backend(), format!("SELECT count(*) FROM {from}"));
    let count = db.query_one_raw(count).await.unwrap().unwrap().try_get_by_index(0).unwrap();
    db.close().await.unwrap();
    count
}

pub async fn execute(server: &Server, sql: &str) {
    let db = connect(server).await;
    db.execute_unprepared(sql).await.unwrap();
    db.close().await.unwrap();
}

pub async fn metric(server: &Server, name: &str) -> f64 {
    let text = server.visitor().with_token(ADMIN_KEY).get("/metrics").await.text();
    let line = text.lines().find_map(|line| line.strip_prefix(&format!("belfry_{name} ")));
    line.unwrap_or_else(|| panic!("no {name} in {text}")).parse().unwrap()
}

/// Makes a project, and returns a client with an admin key of it.
pub async fn project(server: &Server, name: &str) -> Client {
    server.put(&format!("/projects/{name}"), json!({})).await.expect(201);
    server.key(json!({"role": "admin", "project": name})).await
}

/// A publish of about this many bytes.
pub fn publish_bytes(client: &Client, topic: &str, bytes: usize) -> Call {
    client.post(&format!("/topics/{topic}/messages"), json!({"data": "x".repeat(bytes)}))
}

fn email(address: &str, skip_confirmation: bool) -> Value {
    json!({"transport": "email", "endpoint": address, "skip_confirmation": skip_confirmation})
}
